package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	versity "github.com/versity/versitygw/backend"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
	"github.com/versity/versitygw/s3response"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/s3/object"
	"github.com/storna/storna/internal/s3/staging"
)

func (b *backend) CompleteMultipartUpload(ctx context.Context, in *s3.CompleteMultipartUploadInput) (out s3response.CompleteMultipartUploadResult, _ string, err error) {
	defer b.finish(&err)
	etag, err := versity.ComputeMultipartETagFromPartETags(in.MultipartUpload.Parts)
	u, missing := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	if err = cmp.Or(missing, err); err == nil {
		write := u.target.Begin(u.Key)
		defer write.End()
		err = u.Complete(
			func(parts []staging.Part) ([]staging.Part, error) { return u.assemble(in, parts) },
			func(body *staging.Body) error {
				u.info.ETag, u.info.Seconds, u.info.Upload = strings.Trim(etag, `"`), now(), u.ID
				return write.Put(b.ctx, &u.info, body, putCondition(ctx))
			})
	}
	// A client that missed the reply asks again.
	if errors.Is(err, staging.ErrNoUpload) {
		if made, absent := u.target.Stat(b.ctx, u.target.key); absent == nil && made.Upload == *in.UploadId && *quoted(made.ETag) == etag {
			u.info, err = made, nil
		}
	}
	if err != nil {
		return out, "", err
	}
	out = s3response.CompleteMultipartUploadResult{Bucket: in.Bucket, Key: &u.target.key, ETag: &etag, ChecksumType: new(typeOf(u.info.Checksum))}
	setChecksum(&out, u.info.Checksum)
	return out, "", nil
}

// assemble picks the parts that a request lists, and gives the object their sizes and their checksum.
func (u *upload) assemble(in *s3.CompleteMultipartUploadInput, stored []staging.Part) (parts []staging.Part, err error) {
	if asked, has := in.ChecksumType, typeOf(u.info.Checksum); asked != "" && asked != has {
		return nil, s3err.GetChecksumTypeMismatchOnMpErr(cmp.Or(has, "null"))
	}
	var sums []string
	for i, listed := range in.MultipartUpload.Parts {
		number := *listed.PartNumber
		if number < 1 {
			return nil, s3err.GetInvalidArgumentErr(s3err.InvalidArgCompleteMpPartNumber, strconv.Itoa(int(number)))
		} else if i > 0 && uint32(number) <= parts[i-1].Number {
			return nil, s3err.GetAPIError(s3err.ErrInvalidPartOrder)
		}
		at, found := slices.BinarySearchFunc(stored, uint32(number), func(p staging.Part, number uint32) int { return cmp.Compare(p.Number, number) })
		if !found {
			return nil, s3err.GetInvalidPartErr(u.ID, number, *listed.ETag)
		}
		part, err := codec.Decode[partInfo](stored[at].Info)
		if err == nil {
			err = u.checkPart(listed, part)
		}
		if size := stored[at].Size; err == nil && i < len(in.MultipartUpload.Parts)-1 && size < versity.MinPartSize {
			err = s3err.GetEntityTooSmallErr(int64(size), versity.MinPartSize)
		}
		if err != nil {
			return nil, err
		}
		u.info.AddPart(stored[at].Size)
		parts, sums = append(parts, stored[at]), append(sums, part.Kept.Value)
	}
	if size := in.MpuObjectSize; size != nil && uint64(*size) != u.info.Size {
		return nil, s3err.GetIncorrectMpObjectSizeErr(int64(u.info.Size), *size)
	}
	stated := u.info.Checksum.Algorithm != ""
	if u.info.Checksum, err = combine(orDefault(u.info.Checksum), parts, sums); err != nil {
		return nil, err
	}
	for _, given := range checksumsIn(in) {
		// The number of parts after a composite checksum may be left out.
		whole := u.info.Checksum
		if bare, _, _ := strings.Cut(whole.Value, "-"); (stated || given.Algorithm == whole.Algorithm) && given.Value != whole.Value && given.Value != bare {
			return nil, s3err.GetChecksumBadDigestErr(types.ChecksumAlgorithm(whole.Algorithm))
		}
	}
	return parts, nil
}

// checkPart refuses in S3's own words, which clients match.
func (u *upload) checkPart(listed types.CompletedPart, part partInfo) error {
	invalid := s3err.GetInvalidPartErr(u.ID, *listed.PartNumber, *listed.ETag)
	switch given := checksumsIn(&listed); {
	case !versity.AreEtagsSame(*listed.ETag, part.ETag):
		return invalid
	case len(given) > 1:
		var all strings.Builder
		for _, sum := range given {
			fmt.Fprintf(&all, "%s:%s;", sum.Algorithm, sum.Value)
		}
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgChecksumPart, all.String())
	case len(given) == 0 && u.info.Checksum.Composite:
		return badRequest("InvalidRequest", fmt.Sprintf("The upload was created using a %s checksum. The complete request must include the checksum for each part. It was missing for part %d in the request.", strings.ToLower(u.info.Checksum.Algorithm), *listed.PartNumber))
	case len(given) == 0 || given[0] == part.Shown:
		return nil
	case !utils.IsValidChecksum(given[0].Value, types.ChecksumAlgorithm(given[0].Algorithm)):
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgChecksumPart, given[0].Value)
	case part.Shown.Algorithm != "" && given[0].Algorithm != part.Shown.Algorithm:
		return badRequest("BadDigest", fmt.Sprintf("The %s you specified for part %d did not match what we received.", strings.ToLower(given[0].Algorithm), *listed.PartNumber))
	}
	return invalid
}

// combine fills in an object's checksum from those of its parts.
func combine(whole object.Checksum, parts []staging.Part, sums []string) (_ object.Checksum, err error) {
	if !whole.Composite {
		whole.Value = sums[0]
		for i := 1; i < len(sums) && err == nil; i++ {
			whole.Value, err = utils.AddCRCChecksum(types.ChecksumAlgorithm(whole.Algorithm), whole.Value, sums[i], int64(parts[i].Size))
		}
		return whole, err
	}
	composite, err := utils.NewCompositeChecksumReader(hashType(whole.Algorithm))
	for i := 0; i < len(sums) && err == nil; i++ {
		err = composite.Process(sums[i])
	}
	if err == nil {
		whole.Value = fmt.Sprintf("%s-%d", composite.Sum(), len(sums))
	}
	return whole, err
}
