package gateway

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	versity "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/object"
)

const maxKey = 1024

// A target is the object that a request names.
type target struct {
	*bucket.Bucket
	key string
}

func checkKey(key, version string) error {
	switch {
	case len(key) > maxKey:
		return s3err.GetKeyTooLongErr(int64(len(key)), maxKey)
	case version != "" && version != "null":
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgVersionId, version)
	}
	return nil
}

// target finds a request's bucket, and checks its key.
func (b *backend) target(ctx context.Context, name, key *string) (t target, err error) {
	t.key = keyOf(ctx, key)
	t.Bucket, err = b.bucket(*name)
	if err != nil {
		return t, err
	}
	version := string(requestOf(ctx).QueryArgs().Peek("versionId"))
	return t, checkKey(t.key, version)
}

// A selection is the bytes of an object that a request asks for.
type selection struct {
	offset, length uint64
	contentRange   *string // nil for the whole object
	parts          *int32
}

func selectBytes(info *object.Info, conditions versity.PreConditions, byteRange string, part *int32) (selection, error) {
	if err := versity.EvaluatePreconditions(info.ETag, info.Modified(), conditions); err != nil {
		return selection{}, err
	}
	offset, length, partial, err := versity.ParseObjectRange(int64(info.Size), byteRange)
	s := selection{offset: uint64(offset), length: uint64(length)}
	if part != nil {
		var count uint64
		s.offset, s.length, count = info.Part(uint64(*part))
		if uint64(*part) > count {
			return s, s3err.GetInvalidPartNumberRangeErr(int32(count), *part)
		}
		partial = s.length > 0
		if len(info.Parts) > 0 {
			s.parts = new(int32(count))
		}
	}
	if partial {
		s.contentRange = new(fmt.Sprintf("bytes %d-%d/%d", s.offset, s.offset+s.length-1, info.Size))
	}
	return s, err
}

// describe returns all of a reply to GET but its body.
func describe(info *object.Info, s selection, mode types.ChecksumMode) *s3.GetObjectOutput {
	headers := info.Headers.Map()
	stored := func(name string) *string { return versity.GetPtrFromString(headers[name]) }
	out := &s3.GetObjectOutput{
		AcceptRanges:            new("bytes"),
		ContentLength:           new(int64(s.length)),
		ContentRange:            s.contentRange,
		PartsCount:              s.parts,
		ETag:                    quoted(info.ETag),
		LastModified:            new(info.Modified()),
		Metadata:                info.Metadata.Map(),
		StorageClass:            types.StorageClassStandard,
		ContentType:             new(cmp.Or(headers["Content-Type"], defaultContentType)),
		ContentEncoding:         stored("Content-Encoding"),
		ContentDisposition:      stored("Content-Disposition"),
		ContentLanguage:         stored("Content-Language"),
		CacheControl:            stored("Cache-Control"),
		ExpiresString:           stored("Expires"),
		WebsiteRedirectLocation: stored(redirectHeader),
	}
	if len(info.Tags) > 0 {
		out.TagCount = new(int32(len(info.Tags)))
	}
	if mode == types.ChecksumModeEnabled && s.length == info.Size {
		setChecksum(out, info.Checksum)
		out.ChecksumType = typeOf(info.Checksum)
	}
	return out
}

// rangeOf drops the range of a request that wants it only of another version than this.
func rangeOf(ctx context.Context, info *object.Info, byteRange *string) string {
	want := header(ctx, "If-Range")
	if want == "" || want == *quoted(info.ETag) || want == info.Modified().Format(http.TimeFormat) {
		return *byteRange
	}
	return ""
}

func (b *backend) GetObject(ctx context.Context, in *s3.GetObjectInput) (out *s3.GetObjectOutput, err error) {
	defer b.finish(&err)
	t, err := b.target(ctx, in.Bucket, in.Key)
	if err != nil {
		return nil, err
	}
	conditions := versity.PreConditions{
		IfMatch:       in.IfMatch,
		IfNoneMatch:   in.IfNoneMatch,
		IfModSince:    in.IfModifiedSince,
		IfUnmodeSince: in.IfUnmodifiedSince,
	}
	body, err := t.Read(b.ctx, t.key, func(info *object.Info) (offset, length uint64, err error) {
		s, err := selectBytes(info, conditions, rangeOf(ctx, info, in.Range), in.PartNumber)
		out = describe(info, s, in.ChecksumMode)
		return s.offset, s.length, err
	})
	if err != nil {
		return nil, err
	}
	out.Body = &reply{ReadCloser: body, backend: b, key: t.key}
	return out, nil
}

// A reply is a body on its way out. If it fails, all that the client can be shown is a connection that ends early.
type reply struct {
	io.ReadCloser
	backend *backend
	key     string
}

func (r *reply) Read(into []byte) (int, error) {
	n, err := r.ReadCloser.Read(into)
	if err != nil && err != io.EOF {
		r.backend.Log.Warn("a download was cut off", "key", r.key, "error", err)
	}
	return n, err
}

// WriteTo sends more at a time than the server would.
func (r *reply) WriteTo(to io.Writer) (int64, error) {
	buffer := buffers.Get().(*[256 << 10]byte)
	defer buffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{r}, buffer[:])
}

var buffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

func (b *backend) stat(ctx context.Context, name, key *string) (object.Info, error) {
	t, err := b.target(ctx, name, key)
	if err != nil {
		return object.Info{}, err
	}
	return t.Stat(b.ctx, t.key)
}

func (b *backend) HeadObject(ctx context.Context, in *s3.HeadObjectInput) (_ *s3.HeadObjectOutput, err error) {
	defer b.finish(&err)
	info, err := b.stat(ctx, in.Bucket, in.Key)
	if err != nil {
		return nil, err
	}
	conditions := versity.PreConditions{
		IfMatch:       in.IfMatch,
		IfNoneMatch:   in.IfNoneMatch,
		IfModSince:    in.IfModifiedSince,
		IfUnmodeSince: in.IfUnmodifiedSince,
	}
	s, err := selectBytes(&info, conditions, rangeOf(ctx, &info, in.Range), in.PartNumber)
	if err != nil {
		return nil, err
	}
	get := describe(&info, s, in.ChecksumMode)
	out := &s3.HeadObjectOutput{
		AcceptRanges:            get.AcceptRanges,
		ContentLength:           get.ContentLength,
		ContentRange:            get.ContentRange,
		PartsCount:              get.PartsCount,
		ETag:                    get.ETag,
		LastModified:            get.LastModified,
		Metadata:                get.Metadata,
		StorageClass:            get.StorageClass,
		TagCount:                get.TagCount,
		ContentType:             get.ContentType,
		ContentEncoding:         get.ContentEncoding,
		ContentDisposition:      get.ContentDisposition,
		ContentLanguage:         get.ContentLanguage,
		CacheControl:            get.CacheControl,
		ExpiresString:           get.ExpiresString,
		WebsiteRedirectLocation: get.WebsiteRedirectLocation,
		ChecksumType:            get.ChecksumType,
	}
	if get.ChecksumType != "" {
		setChecksum(out, info.Checksum)
	}
	return out, nil
}

func (b *backend) GetObjectAttributes(
	ctx context.Context, in *s3.GetObjectAttributesInput,
) (out s3response.GetObjectAttributesResponse, err error) {
	info, err := b.stat(ctx, in.Bucket, in.Key)
	if err != nil {
		return out, b.translate(err)
	}
	out = s3response.GetObjectAttributesResponse{
		ETag:         &info.ETag,
		ObjectSize:   new(int64(info.Size)),
		StorageClass: types.StorageClassStandard,
		LastModified: new(info.Modified()),
	}
	if info.Checksum.Algorithm != "" {
		out.Checksum = &types.Checksum{ChecksumType: typeOf(info.Checksum)}
		setChecksum(out.Checksum, info.Checksum)
	}
	return out, nil
}

func (b *backend) GetObjectTagging(ctx context.Context, name, key, _ string) (map[string]string, error) {
	info, err := b.stat(ctx, &name, &key)
	return info.Tags.Map(), b.translate(err)
}
