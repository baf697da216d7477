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

// An upload is a staged one, with the object that it is to make.
type upload struct {
	*staging.Upload
	target target
	info   object.Info
}

func (b *backend) upload(ctx context.Context, name, key, id *string) (u upload, err error) {
	if u.target, err = b.target(ctx, name, key); err != nil {
		return u, err
	}
	if u.Upload, err = b.Store.Staging.Upload(*name, u.target.key, *id); err != nil {
		return u, err
	}
	u.info, err = object.Decode(u.Info)
	return u, err
}

func (b *backend) CreateMultipartUpload(ctx context.Context, in s3response.CreateMultipartUploadInput) (out s3response.InitiateMultipartUploadResult, err error) {
	defer b.finish(&err)
	t, err := b.writable(ctx, in.Bucket, in.Key)
	info, invalid := describedBy(ctx, in.Metadata)
	if err := cmp.Or(err, invalid); err != nil {
		return out, err
	}
	info.Checksum = object.Checksum{Algorithm: string(in.ChecksumAlgorithm), Composite: in.ChecksumType == types.ChecksumTypeComposite}
	u, err := b.Store.Staging.Begin(b.ctx, *in.Bucket, t.key, info.Encode())
	if err != nil {
		return out, err
	}
	return s3response.InitiateMultipartUploadResult{Bucket: u.Bucket, Key: u.Key, UploadId: u.ID}, nil
}

func (u upload) add(ctx context.Context, number int32, contents io.Reader, size uint64, shown object.Checksum) (part partInfo, err error) {
	kept := object.Checksum{Algorithm: orDefault(u.info.Checksum).Algorithm}
	digest, err := newDigester(contents, shown, kept)
	if err != nil {
		return part, err
	}
	err = u.Add(ctx, uint32(number), digest, size, func() []byte {
		part = partInfo{Seconds: now(), ETag: digest.etag(), Shown: digest.checksum(cmp.Or(shown.Algorithm, u.info.Checksum.Algorithm)), Kept: digest.checksum(kept.Algorithm)}
		return codec.Encode(part)
	})
	return part, err
}

func (b *backend) UploadPart(ctx context.Context, in *s3.UploadPartInput) (_ *s3.UploadPartOutput, err error) {
	defer b.finish(&err)
	defer drain(in.Body, &err)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err := cmp.Or(err, checkSize(*in.ContentLength)); err != nil {
		return nil, err
	}
	given, wanted := announced(in, in.ChecksumAlgorithm), u.info.Checksum
	if wanted.Algorithm != "" && given.Algorithm != wanted.Algorithm && (given.Algorithm != "" || wanted.Composite) {
		return nil, s3err.GetChecksumTypeMismatchErr(types.ChecksumAlgorithm(wanted.Algorithm), types.ChecksumAlgorithm(cmp.Or(given.Algorithm, "null")))
	}
	part, err := u.add(b.ctx, *in.PartNumber, guarded{in.Body}, uint64(*in.ContentLength), given)
	out := &s3.UploadPartOutput{ETag: quoted(part.ETag)}
	setChecksum(out, part.Shown)
	return out, err
}

func (b *backend) UploadPartCopy(ctx context.Context, in *s3.UploadPartCopyInput) (out s3response.CopyPartResult, err error) {
	defer b.finish(&err)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err != nil {
		return out, err
	}
	_, original, contents, err := b.openSource(ctx, versity.PreConditions{
		IfMatch: in.CopySourceIfMatch, IfNoneMatch: in.CopySourceIfNoneMatch, IfModSince: in.CopySourceIfModifiedSince, IfUnmodeSince: in.CopySourceIfUnmodifiedSince,
	}, *in.CopySourceRange)
	if err != nil {
		return out, err
	}
	defer contents.Close()
	part, err := u.add(b.ctx, *in.PartNumber, contents, original.Size, object.Checksum{})
	out.ETag, out.LastModified = quoted(part.ETag), time.Unix(int64(part.Seconds), 0).UTC()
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
		Bucket: u.Bucket, Key: u.Key, UploadID: u.ID, Owner: owner, Initiator: s3response.Initiator(owner), StorageClass: types.StorageClassStandard,
		ChecksumAlgorithm: types.ChecksumAlgorithm(cmp.Or(u.info.Checksum.Algorithm, "null")), ChecksumType: cmp.Or(typeOf(u.info.Checksum), "null"), PartNumberMarker: after, MaxParts: int(*in.MaxParts),
	}
	parts, _ := u.Parts()
	for _, p := range parts {
		if int(p.Number) <= after {
			continue
		} else if out.IsTruncated = len(out.Parts) == out.MaxParts; out.IsTruncated {
			break
		}
		info, err := codec.Decode[partInfo](p.Info)
		if err != nil {
			return out, err
		}
		part := s3response.Part{PartNumber: int(p.Number), ETag: *quoted(info.ETag), Size: int64(p.Size), LastModified: time.Unix(int64(info.Seconds), 0).UTC()}
		if u.info.Checksum.Algorithm != "" {
			setChecksum(&part, info.Kept)
		}
		out.Parts, out.NextPartNumberMarker = append(out.Parts, part), part.PartNumber
	}
	return out, nil
}

func (b *backend) ListMultipartUploads(ctx context.Context, in *s3.ListMultipartUploadsInput) (out s3response.ListMultipartUploadsResult, err error) {
	defer b.finish(&err)
	e, err := encodingOf(ctx)
	if err != nil {
		return out, err
	}
	out = s3response.ListMultipartUploadsResult{
		Bucket: *in.Bucket, Prefix: e.of(*in.Prefix), Delimiter: e.of(*in.Delimiter), KeyMarker: e.of(*in.KeyMarker),
		UploadIDMarker: *in.UploadIdMarker, MaxUploads: int(*in.MaxUploads), EncodingType: string(e),
	}
	owner, q := s3response.Owner{ID: b.AccessKey}, bucket.Query{Prefix: *in.Prefix, Delimiter: *in.Delimiter}
	uploads := b.Store.Staging.Uploads()
	// If the marker's upload has ended since, all those of its key are listed.
	marked := slices.IndexFunc(uploads, func(u *staging.Upload) bool { return u.ID == *in.UploadIdMarker && u.Key == *in.KeyMarker })
	var last, lastID string
	for i, u := range uploads {
		common := q.Common(u.Key)
		follows := cmp.Or(common, u.Key) > *in.KeyMarker || common == "" && u.Key == *in.KeyMarker && *in.UploadIdMarker != "" && i > marked
		if u.Bucket != *in.Bucket || !strings.HasPrefix(u.Key, q.Prefix) || !follows || common != "" && common == last {
			continue
		}
		if len(out.Uploads)+len(out.CommonPrefixes) == out.MaxUploads {
			out.IsTruncated, out.NextKeyMarker, out.NextUploadIDMarker = out.MaxUploads > 0, e.of(last), lastID
			break
		}
		if last, lastID = cmp.Or(common, u.Key), u.ID; common != "" {
			out.CommonPrefixes = append(out.CommonPrefixes, s3response.CommonPrefix{Prefix: e.of(common)})
			continue
		}
		info, err := object.Decode(u.Info)
		if err != nil {
			return out, err
		}
		out.Uploads = append(out.Uploads, s3response.Upload{
			Key: e.of(u.Key), UploadID: u.ID, Owner: owner, Initiator: s3response.Initiator(owner), StorageClass: types.StorageClassStandard, Initiated: u.Began.UTC(),
			ChecksumAlgorithm: types.ChecksumAlgorithm(info.Checksum.Algorithm), ChecksumType: typeOf(info.Checksum),
		})
	}
	return out, nil
}
