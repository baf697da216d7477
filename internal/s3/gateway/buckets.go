package gateway

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"regexp"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	versity "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/s3/bucket"
)

// A backend is versitygw's way to the store. What it does not define answers NotImplemented.
// The context that its methods are given is the request, which is reused once they return.
type backend struct {
	versity.BackendUnsupported
	Config
	ctx context.Context // ends with the server
	acl []byte          // that of every bucket
}

var bucketName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{1,61}[a-z0-9]$`)

func checkName(name string) error {
	_, err := netip.ParseAddr(name)
	isAddress := err == nil
	if isAddress || !bucketName.MatchString(name) || strings.Contains(name, "..") {
		return s3err.GetBucketErr(s3err.ErrInvalidBucketName, name)
	}
	return nil
}

// bucket finds a bucket. Its name has to be valid in S3 only if there is no such volume.
func (b *backend) bucket(name string) (*bucket.Bucket, error) {
	found, err := b.Store.Bucket(b.ctx, name)
	if errors.Is(err, bucket.ErrNoBucket) || errors.Is(err, client.ErrInput) {
		if invalid := checkName(name); invalid != nil {
			return nil, invalid
		}
	}
	return found, err
}

// GetBucketAcl is what versitygw calls for every request to a bucket, once it has checked the signature.
//
//nolint:revive // its interface spells it so
func (b *backend) GetBucketAcl(ctx context.Context, in *s3.GetBucketAclInput) (_ []byte, err error) {

	defer b.finish(&err)
	if _, err := b.bucket(*in.Bucket); err != nil {
		return nil, err
	}
	takeSource(ctx)
	return b.acl, checkSupported(ctx)
}

func (b *backend) HeadBucket(_ context.Context, in *s3.HeadBucketInput) (*s3.HeadBucketOutput, error) {
	_, err := b.bucket(*in.Bucket)
	return &s3.HeadBucketOutput{}, b.translate(err)
}

func (b *backend) CreateBucket(ctx context.Context, in *s3.CreateBucketInput, _ []byte) (err error) {
	defer b.finish(&err)
	if len(in.CreateBucketConfiguration.Tags) > 0 {
		return notImplemented("Tagging a bucket")
	}
	if err := cmp.Or(checkPlainWrite(ctx), checkSupported(ctx)); err != nil {
		return err
	}
	// Tools make sure of a bucket by creating it.
	if invalid := checkName(*in.Bucket); invalid != nil {
		_, err := b.bucket(*in.Bucket)
		return cmp.Or(err, bucket.ErrExists)
	}
	return b.Store.Create(b.ctx, *in.Bucket)
}

func (b *backend) DeleteBucket(ctx context.Context, name string) (err error) {
	defer b.finish(&err)
	found, err := b.bucket(name)
	if err != nil {
		return err
	}
	if err := checkPlainWrite(ctx); err != nil {
		return err
	}
	return found.Remove(b.ctx)
}

func (b *backend) ListBuckets(
	_ context.Context, in s3response.ListBucketsInput,
) (out s3response.ListAllMyBucketsResult, err error) {
	names, err := b.Store.Names(b.ctx)
	out.Owner.ID = in.Owner
	out.Prefix = in.Prefix
	for _, name := range names {
		if name <= in.ContinuationToken || !strings.HasPrefix(name, in.Prefix) {
			continue
		}
		listed := out.Buckets.Bucket
		if len(listed) == int(in.MaxBuckets) {
			out.ContinuationToken = listed[len(listed)-1].Name
			break
		}
		entry := s3response.ListAllMyBucketsEntry{Name: name, CreationDate: b.Founded}
		out.Buckets.Bucket = append(out.Buckets.Bucket, entry)
	}
	return out, b.translate(err)
}

// The answers below are true of every bucket. versitygw and some clients ask for them before they write.

func (*backend) GetBucketVersioning(context.Context, string) (s3response.GetBucketVersioningOutput, error) {
	return s3response.GetBucketVersioningOutput{}, nil
}

func (*backend) GetObjectLockConfiguration(context.Context, string) ([]byte, error) {
	return nil, s3err.GetAPIError(s3err.ErrObjectLockConfigurationNotFound)
}

func (*backend) GetBucketOwnershipControls(context.Context, string) (types.ObjectOwnership, error) {
	return types.ObjectOwnershipBucketOwnerEnforced, nil
}
