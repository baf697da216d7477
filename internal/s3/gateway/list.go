package gateway

import (
	"context"
	"encoding/base64"
	"net/url"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	versity "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3response"

	"github.com/storna/storna/internal/s3/bucket"
)

// An encoding is how a listing writes its keys. XML cannot hold control characters, so clients ask for "url".
type encoding types.EncodingType

func encodingOf(ctx context.Context) (encoding, error) {
	e := encoding(requestOf(ctx).QueryArgs().Peek("encoding-type"))
	if e != "" && e != encoding(types.EncodingTypeUrl) {
		return "", badRequest("InvalidArgument", "The only encoding type is url.")
	}
	return e, nil
}

func (e encoding) of(key string) string {
	if e == "" {
		return key
	}
	return strings.ReplaceAll(url.QueryEscape(key), "%2F", "/")
}

// optional leaves an empty value out.
func (e encoding) optional(key string) *string { return versity.GetPtrFromString(e.of(key)) }

// A listing is what both versions of the operation share.
type listing struct {
	bucket.Page
	encoding encoding
	contents []s3response.Object
	prefixes []types.CommonPrefix
}

func (b *backend) list(ctx context.Context, name string, q bucket.Query, withOwner bool) (l listing, err error) {
	defer b.finish(&err)
	found, err := b.bucket(name)
	if err != nil {
		return l, err
	}
	l.encoding, err = encodingOf(ctx)
	if err != nil {
		return l, err
	}
	l.Page, err = found.List(b.ctx, q)
	if err != nil {
		return l, err
	}
	var owner *types.Owner
	if withOwner {
		owner = &types.Owner{ID: &b.AccessKey}
	}
	l.contents = make([]s3response.Object, len(l.Objects))
	for i, o := range l.Objects {
		l.contents[i] = s3response.Object{
			Key:          new(l.encoding.of(o.Key)),
			ETag:         quoted(o.ETag),
			Size:         new(int64(o.Size)),
			LastModified: new(o.Modified()),
			StorageClass: types.ObjectStorageClassStandard,
			Owner:        owner,
			ChecksumType: typeOf(o.Checksum),
		}
		if o.Checksum.Algorithm != "" {
			l.contents[i].ChecksumAlgorithm = []types.ChecksumAlgorithm{types.ChecksumAlgorithm(o.Checksum.Algorithm)}
		}
	}
	for _, prefix := range l.Prefixes {
		l.prefixes = append(l.prefixes, types.CommonPrefix{Prefix: new(l.encoding.of(prefix))})
	}
	return l, nil
}

func (b *backend) ListObjects(ctx context.Context, in *s3.ListObjectsInput) (s3response.ListObjectsResult, error) {
	query := bucket.Query{Prefix: *in.Prefix, Delimiter: *in.Delimiter, After: *in.Marker, Limit: int(*in.MaxKeys)}
	l, err := b.list(ctx, *in.Bucket, query, true)
	if err != nil {
		return s3response.ListObjectsResult{}, err
	}
	out := s3response.ListObjectsResult{
		Name:           in.Bucket,
		Prefix:         l.encoding.optional(*in.Prefix),
		Delimiter:      l.encoding.optional(*in.Delimiter),
		Marker:         l.encoding.optional(*in.Marker),
		MaxKeys:        in.MaxKeys,
		IsTruncated:    &l.More,
		Contents:       l.contents,
		CommonPrefixes: l.prefixes,
		EncodingType:   types.EncodingType(l.encoding),
	}
	if l.More {
		out.NextMarker = l.encoding.optional(l.Last)
	}
	return out, nil
}

// A token is the last key of a page. That stands as it is where XML and every client carry it unharmed.
const escapedToken = "!"

func tokenFor(key string) string {
	if strings.ContainsFunc(key, func(r rune) bool { return r <= '!' || r > '~' }) {
		return escapedToken + base64.RawURLEncoding.EncodeToString([]byte(key))
	}
	return key
}

func keyIn(token string) (string, error) {
	escaped, ok := strings.CutPrefix(token, escapedToken)
	if !ok {
		return token, nil
	}
	key, err := base64.RawURLEncoding.DecodeString(escaped)
	if err != nil {
		return "", badRequest("InvalidArgument", "The continuation token is not one that this gateway gave.")
	}
	return string(key), nil
}

func (b *backend) ListObjectsV2(
	ctx context.Context, in *s3.ListObjectsV2Input,
) (out s3response.ListObjectsV2Result, err error) {
	after, err := keyIn(*in.ContinuationToken)
	if err != nil {
		return out, err
	}
	after = max(after, *in.StartAfter)
	query := bucket.Query{Prefix: *in.Prefix, Delimiter: *in.Delimiter, After: after, Limit: int(*in.MaxKeys)}
	l, err := b.list(ctx, *in.Bucket, query, *in.FetchOwner)
	if err != nil {
		return out, err
	}
	out = s3response.ListObjectsV2Result{
		Name:              in.Bucket,
		Prefix:            l.encoding.optional(*in.Prefix),
		Delimiter:         l.encoding.optional(*in.Delimiter),
		StartAfter:        l.encoding.optional(*in.StartAfter),
		ContinuationToken: versity.GetPtrFromString(*in.ContinuationToken),
		KeyCount:          new(int32(len(l.contents) + len(l.prefixes))),
		MaxKeys:           in.MaxKeys,
		IsTruncated:       &l.More,
		Contents:          l.contents,
		CommonPrefixes:    l.prefixes,
		EncodingType:      types.EncodingType(l.encoding),
	}
	if l.More {
		out.NextContinuationToken = new(tokenFor(l.Last))
	}
	return out, nil
}
