package gateway

import (
	"cmp"
	"context"
	"io"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	versity "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/object"
)

const (
	defaultContentType = "binary/octet-stream"
	redirectHeader     = "X-Amz-Website-Redirect-Location"
	maxPut             = 5 << 30 // in one request
	maxTags            = 10
	maxDeletions       = 1000
)

// storedHeaders are the headers of a write that a read of its object returns.
var storedHeaders = []string{
	"Content-Type", "Content-Encoding", "Content-Disposition", "Content-Language", "Cache-Control", "Expires",
	redirectHeader,
}

// describedBy returns what a request says of the object that it makes.
func describedBy(ctx context.Context, metadata map[string]string) (object.Info, error) {
	headers := map[string]string{}
	for _, name := range storedHeaders {
		value := header(ctx, name)
		if name == "Content-Encoding" {
			value = withoutChunking(value)
		}
		value = strings.TrimSpace(value)
		if value != "" && value != defaultContentType {
			headers[name] = value
		}
	}
	tags, err := versity.ParseObjectTags(header(ctx, "X-Amz-Tagging"))
	if len(tags) > maxTags {
		return object.Info{}, s3err.GetAPIError(s3err.ErrObjectTaggingLimited)
	}
	if err != nil {
		return object.Info{}, err
	}
	metadata, err = withPresignedMetadata(ctx, metadata)
	if err != nil {
		return object.Info{}, err
	}
	info := object.Info{Headers: object.PairsOf(headers), Metadata: object.PairsOf(metadata), Tags: object.PairsOf(tags)}
	return info, nil
}

// withoutChunking drops the coding that tells how the request was sent, and nothing of the object.
func withoutChunking(contentEncoding string) string {
	codings := strings.Split(contentEncoding, ",")
	codings = slices.DeleteFunc(codings, func(coding string) bool { return strings.TrimSpace(coding) == "aws-chunked" })
	return strings.Join(codings, ",")
}

// putCondition returns that of a request that makes an object, or nil.
func putCondition(ctx context.Context) bucket.Condition {
	given := func(name string) *string { return versity.GetPtrFromString(strings.Trim(header(ctx, name), `"`)) }
	match, noneMatch := given("If-Match"), given("If-None-Match")
	if match == nil && noneMatch == nil {
		return nil
	}
	return func(present *object.Info) error {
		if present == nil {
			return versity.EvaluateObjectPutPreconditions("", match, noneMatch, false)
		}
		etag := present.ETag
		if match != nil && *match == "*" {
			etag = "*"
		}
		return versity.EvaluateObjectPutPreconditions(etag, match, noneMatch, true)
	}
}

// writable is target for a request that stores something.
func (b *backend) writable(ctx context.Context, name, key *string) (target, error) {
	t, err := b.target(ctx, name, key)
	if err != nil {
		return t, err
	}
	if !utf8.ValidString(t.key) {
		return t, s3err.GetAPIError(s3err.ErrInvalidURI)
	}
	return t, t.Writable(b.ctx)
}

// newObject checks a request that makes an object at once, and returns where it goes and what is said of it.
func (b *backend) newObject(
	ctx context.Context, name, key *string, metadata map[string]string,
) (target, object.Info, error) {
	t, err := b.writable(ctx, name, key)
	if err != nil {
		return t, object.Info{}, err
	}
	if err := checkPlainWrite(ctx); err != nil {
		return t, object.Info{}, err
	}
	info, err := describedBy(ctx, metadata)
	return t, info, err
}

func checkSize(size int64) error {
	if size < 0 || size > maxPut {
		return s3err.GetEntityTooLargeErr(size, maxPut)
	}
	return nil
}

func now() uint64 { return uint64(time.Now().Unix()) }

// store reads info.Size bytes as an object, and fills in the rest of info.
func (b *backend) store(ctx context.Context, write *bucket.Intent, info *object.Info, contents io.Reader) error {
	info.Checksum = orDefault(info.Checksum)
	digest, err := newDigester(contents, info.Checksum)
	if err != nil {
		return err
	}
	body, err := b.Store.Staging.Receive(b.ctx, digest, info.Size)
	if err != nil {
		return err
	}
	defer body.Discard()
	info.Seconds = now()
	info.ETag = digest.etag()
	info.Checksum = digest.checksum(info.Checksum.Algorithm)
	return write.Put(b.ctx, info, body, putCondition(ctx))
}

func (b *backend) PutObject(
	ctx context.Context, in s3response.PutObjectInput,
) (out s3response.PutObjectOutput, err error) {
	defer b.finish(&err)
	defer drain(in.Body, &err)
	t, info, err := b.newObject(ctx, in.Bucket, in.Key, in.Metadata)
	if err != nil {
		return out, err
	}
	if err := checkSize(*in.ContentLength); err != nil {
		return out, err
	}
	write := t.Begin(t.key)
	defer write.End()
	info.Size = uint64(*in.ContentLength)
	info.Checksum = announced(&in, in.ChecksumAlgorithm)
	if err := b.store(ctx, write, &info, guarded{in.Body}); err != nil {
		return out, err
	}
	out = s3response.PutObjectOutput{ETag: *quoted(info.ETag), Size: in.ContentLength, ChecksumType: typeOf(info.Checksum)}
	setChecksum(&out, info.Checksum)
	return out, nil
}

// An original is the open source of a copy. Its Size is that of the part that is copied.
type original struct {
	source
	object.Info
	contents io.ReadCloser
}

// openSource opens what a copy reads: all of it, or the range that is given.
func (b *backend) openSource(ctx context.Context, conditions versity.PreConditions, byteRange string) (original, error) {
	invalidSource := s3err.GetInvalidArgumentErr(s3err.InvalidArgCopySourceBucket, header(ctx, copySourceHeader))
	from, parsed := ctx.Value(realSource).(source)
	if !parsed {
		return original{}, invalidSource
	}
	owner := header(ctx, "X-Amz-Source-Expected-Bucket-Owner")
	if owner != "" && owner != b.AccessKey {
		return original{}, s3err.GetAPIError(s3err.ErrAccessDenied)
	}
	holder, err := b.bucket(from.bucket)
	if err != nil && checkName(from.bucket) != nil {
		return original{}, invalidSource
	}
	if err != nil {
		return original{}, err
	}
	if err := checkKey(from.key, from.version); err != nil {
		return original{}, err
	}
	var info object.Info
	contents, err := holder.Read(b.ctx, from.key, func(found *object.Info) (uint64, uint64, error) {
		if err := versity.EvaluatePreconditions(found.ETag, found.Modified(), conditions); err != nil {
			return 0, 0, err
		}
		offset, length, err := versity.ParseCopySourceRange(int64(found.Size), byteRange)
		// For a range with no end the library counts a byte too many.
		length = min(length, int64(found.Size)-offset)
		if length > maxPut {
			return 0, 0, s3err.GetCopySourceObjectTooLargeErr(maxPut)
		}
		info = *found
		info.Size = uint64(length)
		return uint64(offset), info.Size, err
	})
	return original{source: from, Info: info, contents: contents}, err
}

// CopyObject stages the bytes anew, so the copy depends on nothing that can be deleted.
// Within a bucket they are not uploaded again.
func (b *backend) CopyObject(
	ctx context.Context, in s3response.CopyObjectInput,
) (out s3response.CopyObjectOutput, err error) {
	defer b.finish(&err)
	t, info, err := b.newObject(ctx, in.Bucket, in.Key, in.Metadata)
	if err != nil {
		return out, err
	}
	write := t.Begin(t.key)
	defer write.End()
	conditions := versity.PreConditions{
		IfMatch:       in.CopySourceIfMatch,
		IfNoneMatch:   in.CopySourceIfNoneMatch,
		IfModSince:    in.CopySourceIfModifiedSince,
		IfUnmodeSince: in.CopySourceIfUnmodifiedSince,
	}
	from, err := b.openSource(ctx, conditions, "")
	if err != nil {
		return out, err
	}
	defer from.contents.Close()
	if in.MetadataDirective != types.MetadataDirectiveReplace {
		if from.bucket == *in.Bucket && from.key == t.key {
			return out, s3err.GetAPIError(s3err.ErrInvalidCopyDest)
		}
		headers := from.Headers.Map()
		delete(headers, redirectHeader)
		if redirect := header(ctx, redirectHeader); redirect != "" {
			headers[redirectHeader] = redirect
		}
		info.Headers = object.PairsOf(headers)
		info.Metadata = from.Metadata
	}
	if in.TaggingDirective != types.TaggingDirectiveReplace {
		info.Tags = from.Tags
	}
	info.Size = from.Size
	info.Checksum.Algorithm = cmp.Or(strings.ToUpper(string(in.ChecksumAlgorithm)), from.Checksum.Algorithm)
	if err := b.store(ctx, write, &info, from.contents); err != nil {
		return out, err
	}
	out.CopyObjectResult = &s3response.CopyObjectResult{
		ETag:         quoted(info.ETag),
		LastModified: new(info.Modified()),
		ChecksumType: typeOf(info.Checksum),
	}
	setChecksum(out.CopyObjectResult, info.Checksum)
	return out, nil
}

func deletion(key string, conditions versity.ObjectDeletePreconditions) bucket.Deletion {
	if conditions == (versity.ObjectDeletePreconditions{}) {
		return bucket.Deletion{Key: key}
	}
	if conditions.IfMatch != nil && *conditions.IfMatch == "*" {
		conditions.IfMatch = nil
	}
	return bucket.Deletion{Key: key, Condition: func(present *object.Info) error {
		if present == nil {
			return nil
		}
		return versity.EvaluateObjectDeletePreconditions(present.ETag, present.Modified(), int64(present.Size), conditions)
	}}
}

func (b *backend) DeleteObject(ctx context.Context, in *s3.DeleteObjectInput) (_ *s3.DeleteObjectOutput, err error) {
	defer b.finish(&err)
	t, err := b.target(ctx, in.Bucket, in.Key)
	if err != nil {
		return nil, err
	}
	if err := checkPlainWrite(ctx); err != nil {
		return nil, err
	}
	conditions := versity.ObjectDeletePreconditions{
		IfMatch:            in.IfMatch,
		IfMatchLastModTime: in.IfMatchLastModifiedTime,
		IfMatchSize:        in.IfMatchSize,
	}
	unmet, err := t.Delete(b.ctx, deletion(t.key, conditions))
	return &s3.DeleteObjectOutput{}, cmp.Or(err, unmet[0])
}

func (b *backend) DeleteObjects(_ context.Context, in *s3.DeleteObjectsInput) (out s3response.DeleteResult, err error) {
	defer b.finish(&err)
	found, err := b.bucket(*in.Bucket)
	if err != nil {
		return out, err
	}
	if len(in.Delete.Objects) > maxDeletions {
		return out, s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	var deletions []bucket.Deletion
	for _, o := range in.Delete.Objects {
		key := versity.GetStringFromPtr(o.Key)
		if key == "" {
			return out, s3err.GetAPIError(s3err.ErrMalformedXML)
		}
		d := deletion(key, versity.ObjectDeletePreconditions{
			IfMatch:            versity.TrimEtag(o.ETag),
			IfMatchLastModTime: o.LastModifiedTime,
			IfMatchSize:        o.Size,
		})
		if invalid := checkKey(key, versity.GetStringFromPtr(o.VersionId)); invalid != nil {
			d.Condition = func(*object.Info) error { return invalid }
		}
		deletions = append(deletions, d)
	}
	unmet, err := found.Delete(b.ctx, deletions...)
	for i, o := range in.Delete.Objects {
		if unmet[i] != nil {
			out.Error = append(out.Error, s3err.ObjectDeleteError(o.Key, o.VersionId, b.translate(unmet[i])))
		} else if err == nil {
			out.Deleted = append(out.Deleted, types.DeletedObject{Key: o.Key, VersionId: o.VersionId})
		}
	}
	return out, err
}
