package gateway

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	versity "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
)

// partInfo describes a part.
type partInfo struct {
	_       struct{} `cbor:",toarray"`
	Seconds uint64
	ETag    string
	// Shown is the checksum that the client asked for, if any. Kept is what the object's own is made from.
	Shown, Kept object.Checksum
}

func (p partInfo) modified() time.Time { return time.Unix(int64(p.Seconds), 0).UTC() }

// An upload is a staged one, with the object that it is to make.
type upload struct {
	*staging.Upload
	target target
	info   object.Info
}

// upload finds a multipart upload. If only that is missing, the result still has its target.
func (b *backend) upload(ctx context.Context, name, key, id *string) (u upload, err error) {
	u.target, err = b.target(ctx, name, key)
	if err != nil {
		return u, err
	}
	u.Upload, err = b.Store.Staging.Upload(*name, u.target.key, *id)
	if err != nil {
		return u, err
	}
	u.info, err = object.Decode(u.Info)
	return u, err
}

func (b *backend) CreateMultipartUpload(
	ctx context.Context, in s3response.CreateMultipartUploadInput,
) (out s3response.InitiateMultipartUploadResult, err error) {
	defer b.finish(&err)
	t, err := b.writable(ctx, in.Bucket, in.Key)
	if err != nil {
		return out, err
	}
	info, err := describedBy(ctx, in.Metadata)
	if err != nil {
		return out, err
	}
	info.Checksum = object.Checksum{
		Algorithm: string(in.ChecksumAlgorithm),
		Composite: in.ChecksumType == types.ChecksumTypeComposite,
	}
	u, err := b.Store.Staging.Begin(b.ctx, *in.Bucket, t.key, info.Encode())
	if err != nil {
		return out, err
	}
	return s3response.InitiateMultipartUploadResult{Bucket: u.Bucket, Key: u.Key, UploadId: u.ID}, nil
}

// add stages one part. shown is the checksum that the client announced for it, if any.
func (u upload) add(
	ctx context.Context, number int32, contents io.Reader, size uint64, shown object.Checksum,
) (part partInfo, err error) {
	kept := object.Checksum{Algorithm: orDefault(u.info.Checksum).Algorithm}
	digest, err := newDigester(contents, shown, kept)
	if err != nil {
		return part, err
	}
	err = u.Add(ctx, uint32(number), digest, size, func() []byte {
		part = partInfo{
			Seconds: now(),
			ETag:    digest.etag(),
			Shown:   digest.checksum(cmp.Or(shown.Algorithm, u.info.Checksum.Algorithm)),
			Kept:    digest.checksum(kept.Algorithm),
		}
		return codec.Encode(part)
	})
	return part, err
}

// checkAlgorithm refuses a part whose checksum is not of the kind that the upload began with.
func (u upload) checkAlgorithm(given string) error {
	wanted := u.info.Checksum
	mayBeLeftOut := given == "" && !wanted.Composite
	if wanted.Algorithm == "" || given == wanted.Algorithm || mayBeLeftOut {
		return nil
	}
	given = cmp.Or(given, "null")
	return s3err.GetChecksumTypeMismatchErr(types.ChecksumAlgorithm(wanted.Algorithm), types.ChecksumAlgorithm(given))
}

func (b *backend) UploadPart(ctx context.Context, in *s3.UploadPartInput) (_ *s3.UploadPartOutput, err error) {
	defer b.finish(&err)
	defer drain(in.Body, &err)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err != nil {
		return nil, err
	}
	if err := checkSize(*in.ContentLength); err != nil {
		return nil, err
	}
	given := announced(in, in.ChecksumAlgorithm)
	if err := u.checkAlgorithm(given.Algorithm); err != nil {
		return nil, err
	}
	part, err := u.add(b.ctx, *in.PartNumber, guarded{in.Body}, uint64(*in.ContentLength), given)
	out := &s3.UploadPartOutput{ETag: quoted(part.ETag)}
	setChecksum(out, part.Shown)
	return out, err
}

func (b *backend) UploadPartCopy(
	ctx context.Context, in *s3.UploadPartCopyInput,
) (out s3response.CopyPartResult, err error) {
	defer b.finish(&err)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err != nil {
		return out, err
	}
	conditions := versity.PreConditions{
		IfMatch:       in.CopySourceIfMatch,
		IfNoneMatch:   in.CopySourceIfNoneMatch,
		IfModSince:    in.CopySourceIfModifiedSince,
		IfUnmodeSince: in.CopySourceIfUnmodifiedSince,
	}
	from, err := b.openSource(ctx, conditions, *in.CopySourceRange)
	if err != nil {
		return out, err
	}
	defer from.contents.Close()
	part, err := u.add(b.ctx, *in.PartNumber, from.contents, from.Size, object.Checksum{})
	out = s3response.CopyPartResult{ETag: quoted(part.ETag), LastModified: part.modified()}
	setChecksum(&out, part.Shown)
	return out, err
}

func (b *backend) AbortMultipartUpload(ctx context.Context, in *s3.AbortMultipartUploadInput) (err error) {
	defer b.finish(&err)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err != nil {
		return err
	}
	if began := in.IfMatchInitiatedTime; began != nil && began.Unix() != u.Began.Unix() {
		return s3err.GetPreconditionFailedErr(s3err.ConditionIfMatchInitiatedTime)
	}
	return u.Abort()
}

func (b *backend) ListParts(ctx context.Context, in *s3.ListPartsInput) (out s3response.ListPartsResult, err error) {
	defer b.finish(&err)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err != nil {
		return out, err
	}
	after, _ := strconv.Atoi(*in.PartNumberMarker) // versitygw has checked it
	owner := s3response.Owner{ID: b.AccessKey}
	out = s3response.ListPartsResult{
		Bucket:            u.Bucket,
		Key:               u.Key,
		UploadID:          u.ID,
		Owner:             owner,
		Initiator:         s3response.Initiator(owner),
		StorageClass:      types.StorageClassStandard,
		ChecksumAlgorithm: types.ChecksumAlgorithm(cmp.Or(u.info.Checksum.Algorithm, "null")),
		ChecksumType:      cmp.Or(typeOf(u.info.Checksum), "null"),
		PartNumberMarker:  after,
		MaxParts:          int(*in.MaxParts),
	}
	parts, _ := u.Parts()
	for _, p := range parts {
		if int(p.Number) <= after {
			continue
		}
		if len(out.Parts) == out.MaxParts {
			out.IsTruncated = true
			break
		}
		info, err := codec.Decode[partInfo](p.Info)
		if err != nil {
			return out, err
		}
		part := s3response.Part{
			PartNumber:   int(p.Number),
			ETag:         *quoted(info.ETag),
			Size:         int64(p.Size),
			LastModified: info.modified(),
		}
		if u.info.Checksum.Algorithm != "" {
			setChecksum(&part, info.Kept)
		}
		out.Parts = append(out.Parts, part)
		out.NextPartNumberMarker = part.PartNumber
	}
	return out, nil
}

func (b *backend) ListMultipartUploads(
	ctx context.Context, in *s3.ListMultipartUploadsInput,
) (out s3response.ListMultipartUploadsResult, err error) {
	defer b.finish(&err)
	e, err := encodingOf(ctx)
	if err != nil {
		return out, err
	}
	out = s3response.ListMultipartUploadsResult{
		Bucket:         *in.Bucket,
		Prefix:         e.of(*in.Prefix),
		Delimiter:      e.of(*in.Delimiter),
		KeyMarker:      e.of(*in.KeyMarker),
		UploadIDMarker: *in.UploadIdMarker,
		MaxUploads:     int(*in.MaxUploads),
		EncodingType:   string(e),
	}
	owner := s3response.Owner{ID: b.AccessKey}
	query := bucket.Query{Prefix: *in.Prefix, Delimiter: *in.Delimiter}
	var last, lastID string
	for _, u := range uploadsAfter(b.Store.Staging.Uploads(), query, *in.KeyMarker, *in.UploadIdMarker) {
		common := query.Common(u.Key)
		listedAlready := common != "" && common == last
		if u.Bucket != *in.Bucket || !strings.HasPrefix(u.Key, query.Prefix) || listedAlready {
			continue
		}
		if len(out.Uploads)+len(out.CommonPrefixes) == out.MaxUploads {
			out.IsTruncated = out.MaxUploads > 0
			out.NextKeyMarker = e.of(last)
			out.NextUploadIDMarker = lastID
			break
		}
		last, lastID = cmp.Or(common, u.Key), u.ID
		if common != "" {
			out.CommonPrefixes = append(out.CommonPrefixes, s3response.CommonPrefix{Prefix: e.of(common)})
			continue
		}
		info, err := object.Decode(u.Info)
		if err != nil {
			return out, err
		}
		out.Uploads = append(out.Uploads, s3response.Upload{
			Key:               e.of(u.Key),
			UploadID:          u.ID,
			Owner:             owner,
			Initiator:         s3response.Initiator(owner),
			StorageClass:      types.StorageClassStandard,
			Initiated:         u.Began.UTC(),
			ChecksumAlgorithm: types.ChecksumAlgorithm(info.Checksum.Algorithm),
			ChecksumType:      typeOf(info.Checksum),
		})
	}
	return out, nil
}

// uploadsAfter returns the uploads that follow a listing's markers.
// If the marked upload has ended since, all those of its key follow.
func uploadsAfter(uploads []*staging.Upload, query bucket.Query, key, id string) (after []*staging.Upload) {
	marked := slices.IndexFunc(uploads, func(u *staging.Upload) bool { return u.ID == id && u.Key == key })
	for i, u := range uploads {
		common := query.Common(u.Key)
		hasLaterKey := cmp.Or(common, u.Key) > key
		hasMarkedKey := common == "" && u.Key == key
		if hasLaterKey || (hasMarkedKey && id != "" && i > marked) {
			after = append(after, u)
		}
	}
	return after
}
