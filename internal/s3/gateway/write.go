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

// describedBy returns what a request says of the object that it makes.
func describedBy(ctx context.Context, metadata map[string]string) (info object.Info, err error) {
	headers := map[string]string{}
	for _, name := range []string{"Content-Type", "Content-Encoding", "Content-Disposition", "Content-Language", "Cache-Control", "Expires", redirectHeader} {
		value := header(ctx, name)
		// This one tells how the request was sent, and nothing of the object.
		if name == "Content-Encoding" {
			value = strings.Join(slices.DeleteFunc(strings.Split(value, ","), func(coding string) bool { return strings.TrimSpace(coding) == "aws-chunked" }), ",")
		}
		if value = strings.TrimSpace(value); value != "" && value != defaultContentType {
			headers[name] = value
		}
	}
	tags, err := versity.ParseObjectTags(header(ctx, "X-Amz-Tagging"))
	if len(tags) > maxTags {
		err = s3err.GetAPIError(s3err.ErrObjectTaggingLimited)
	}
	metadata, tooLarge := withPresignedMetadata(ctx, metadata)
	return object.Info{Headers: object.PairsOf(headers), Metadata: object.PairsOf(metadata), Tags: object.PairsOf(tags)}, cmp.Or(err, tooLarge)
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
		} else if match != nil && *match == "*" {
			return versity.EvaluateObjectPutPreconditions("*", match, noneMatch, true)
		}
		return versity.EvaluateObjectPutPreconditions(present.ETag, match, noneMatch, true)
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
	info.Seconds, info.ETag, info.Checksum = now(), digest.etag(), digest.checksum(info.Checksum.Algorithm)
	return write.Put(b.ctx, info, body, putCondition(ctx))
}

func (b *backend) PutObject(ctx context.Context, in s3response.PutObjectInput) (out s3response.PutObjectOutput, err error) {
	defer b.finish(&err)
	defer drain(in.Body, &err)
	t, err := b.writable(ctx, in.Bucket, in.Key)
	info, invalid := describedBy(ctx, in.Metadata)
	if err := cmp.Or(err, plain(ctx), invalid, checkSize(*in.ContentLength)); err != nil {
		return out, err
	}
	write := t.Begin(t.key)
	defer write.End()
	info.Size, info.Checksum = uint64(*in.ContentLength), announced(&in, in.ChecksumAlgorithm)
	if err := b.store(ctx, write, &info, guarded{in.Body}); err != nil {
		return out, err
	}
	out.ETag, out.Size, out.ChecksumType = *quoted(info.ETag), in.ContentLength, typeOf(info.Checksum)
	setChecksum(&out, info.Checksum)
	return out, nil
}

// openSource opens what a copy reads: all of it, or the range that is given.
func (b *backend) openSource(ctx context.Context, conditions versity.PreConditions, byteRange string) (from source, info object.Info, contents io.ReadCloser, err error) {
	from, parsed := ctx.Value(realSource).(source)
	if !parsed {
		return from, info, nil, s3err.GetInvalidArgumentErr(s3err.InvalidArgCopySourceBucket, header(ctx, "X-Amz-Copy-Source"))
	}
	holder, err := b.bucket(from.bucket)
	if err != nil && checkName(from.bucket) != nil {
		err = s3err.GetInvalidArgumentErr(s3err.InvalidArgCopySourceBucket, header(ctx, "X-Amz-Copy-Source"))
	}
	if owner := header(ctx, "X-Amz-Source-Expected-Bucket-Owner"); owner != "" && owner != b.AccessKey {
		err = s3err.GetAPIError(s3err.ErrAccessDenied)
	}
	if err := cmp.Or(err, checkKey(from.key, from.version)); err != nil {
		return from, info, nil, err
	}
	contents, err = holder.Read(b.ctx, from.key, func(found *object.Info) (uint64, uint64, error) {
		if err := versity.EvaluatePreconditions(found.ETag, found.Modified(), conditions); err != nil {
			return 0, 0, err
		}
		offset, length, err := versity.ParseCopySourceRange(int64(found.Size), byteRange)
		// For a range with no end the library counts a byte too many.
		if length = min(length, int64(found.Size)-offset); length > maxPut {
			err = s3err.GetCopySourceObjectTooLargeErr(maxPut)
		}
		info = *found
		info.Size = uint64(length)
		return uint64(offset), info.Size, err
	})
	return from, info, contents, err
}

// CopyObject stages the bytes anew, so the copy depends on nothing that can be deleted. Within a bucket they are not uploaded again.
func (b *backend) CopyObject(ctx context.Context, in s3response.CopyObjectInput) (out s3response.CopyObjectOutput, err error) {
	defer b.finish(&err)
	t, err := b.writable(ctx, in.Bucket, in.Key)
	info, invalid := describedBy(ctx, in.Metadata)
	if err := cmp.Or(err, plain(ctx), invalid); err != nil {
		return out, err
	}
	write := t.Begin(t.key)
	defer write.End()
	from, original, contents, err := b.openSource(ctx, versity.PreConditions{
		IfMatch: in.CopySourceIfMatch, IfNoneMatch: in.CopySourceIfNoneMatch, IfModSince: in.CopySourceIfModifiedSince, IfUnmodeSince: in.CopySourceIfUnmodifiedSince,
	}, "")
	if err != nil {
		return out, err
	}
	defer contents.Close()
	if in.MetadataDirective != types.MetadataDirectiveReplace {
		if from.bucket == *in.Bucket && from.key == t.key {
			return out, s3err.GetAPIError(s3err.ErrInvalidCopyDest)
		}
		headers := original.Headers.Map()
		if delete(headers, redirectHeader); header(ctx, redirectHeader) != "" {
			headers[redirectHeader] = header(ctx, redirectHeader)
		}
		info.Headers, info.Metadata = object.PairsOf(headers), original.Metadata
	}
	if in.TaggingDirective != types.TaggingDirectiveReplace {
		info.Tags = original.Tags
	}
	info.Size, info.Checksum.Algorithm = original.Size, cmp.Or(strings.ToUpper(string(in.ChecksumAlgorithm)), original.Checksum.Algorithm)
	if err := b.store(ctx, write, &info, contents); err != nil {
		return out, err
	}
	out.CopyObjectResult = &s3response.CopyObjectResult{ETag: quoted(info.ETag), LastModified: new(info.Modified()), ChecksumType: typeOf(info.Checksum)}
	setChecksum(out.CopyObjectResult, info.Checksum)
	return out, nil
}

func deletion(key string, conditions versity.ObjectDeletePreconditions) bucket.Deletion {
	if conditions == (versity.ObjectDeletePreconditions{}) {
		return bucket.Deletion{Key: key}
	}
	return bucket.Deletion{Key: key, Condition: func(present *object.Info) error {
		if present == nil {
			return nil
		} else if conditions.IfMatch != nil && *conditions.IfMatch == "*" {
			conditions.IfMatch = nil
		}
		return versity.EvaluateObjectDeletePreconditions(present.ETag, present.Modified(), int64(present.Size), conditions)
	}}
}

func (b *backend) DeleteObject(ctx context.Context, in *s3.DeleteObjectInput) (_ *s3.DeleteObjectOutput, err error) {
	defer b.finish(&err)
	t, err := b.target(ctx, in.Bucket, in.Key)
	if err := cmp.Or(err, plain(ctx)); err != nil {
		return nil, err
	}
	unmet, err := t.Delete(b.ctx, deletion(t.key, versity.ObjectDeletePreconditions{IfMatch: in.IfMatch, IfMatchLastModTime: in.IfMatchLastModifiedTime, IfMatchSize: in.IfMatchSize}))
	return &s3.DeleteObjectOutput{}, cmp.Or(err, unmet[0])
}

func (b *backend) DeleteObjects(_ context.Context, in *s3.DeleteObjectsInput) (out s3response.DeleteResult, err error) {
	defer b.finish(&err)
	found, err := b.bucket(*in.Bucket)
	if err != nil {
		return out, err
	} else if len(in.Delete.Objects) > maxDeletions {
		return out, s3err.GetAPIError(s3err.ErrMalformedXML)
	}
	var deletions []bucket.Deletion
	for _, o := range in.Delete.Objects {
		key := versity.GetStringFromPtr(o.Key)
		if key == "" {
			return out, s3err.GetAPIError(s3err.ErrMalformedXML)
		}
		d := deletion(key, versity.ObjectDeletePreconditions{IfMatch: versity.TrimEtag(o.ETag), IfMatchLastModTime: o.LastModifiedTime, IfMatchSize: o.Size})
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
