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

func (b *backend) CompleteMultipartUpload(
	ctx context.Context, in *s3.CompleteMultipartUploadInput,
) (out s3response.CompleteMultipartUploadResult, _ string, err error) {
	defer b.finish(&err)
	etag, etagErr := versity.ComputeMultipartETagFromPartETags(in.MultipartUpload.Parts)
	u, err := b.upload(ctx, in.Bucket, in.Key, in.UploadId)
	err = cmp.Or(err, etagErr)
	if err == nil {
		err = b.complete(ctx, &u, in, etag)
	}
	// A client that missed the reply asks again.
	if errors.Is(err, staging.ErrNoUpload) {
		made, statErr := u.target.Stat(b.ctx, u.target.key)
		if statErr == nil && made.Upload == *in.UploadId && *quoted(made.ETag) == etag {
			u.info = made
			err = nil
		}
	}
	if err != nil {
		return out, "", err
	}
	out = s3response.CompleteMultipartUploadResult{
		Bucket:       in.Bucket,
		Key:          &u.target.key,
		ETag:         &etag,
		ChecksumType: new(typeOf(u.info.Checksum)),
	}
	setChecksum(&out, u.info.Checksum)
	return out, "", nil
}

// complete makes the object from an upload's parts, and fills in u.info.
func (b *backend) complete(ctx context.Context, u *upload, in *s3.CompleteMultipartUploadInput, etag string) error {
	write := u.target.Begin(u.Key)
	defer write.End()
	choose := func(parts []staging.Part) ([]staging.Part, error) { return u.assemble(in, parts) }
	put := func(body *staging.Body) error {
		u.info.ETag = strings.Trim(etag, `"`)
		u.info.Seconds = now()
		u.info.Upload = u.ID
		return write.Put(b.ctx, &u.info, body, putCondition(ctx))
	}
	return u.Complete(choose, put)
}

// assemble picks the parts that a request lists, and gives the object their sizes and their checksum.
func (u *upload) assemble(in *s3.CompleteMultipartUploadInput, stored []staging.Part) ([]staging.Part, error) {
	checksumType := typeOf(u.info.Checksum)
	if in.ChecksumType != "" && in.ChecksumType != checksumType {
		return nil, s3err.GetChecksumTypeMismatchOnMpErr(cmp.Or(checksumType, "null"))
	}
	parts, sums, err := u.pickParts(in.MultipartUpload.Parts, stored)
	if err != nil {
		return nil, err
	}
	for _, part := range parts {
		u.info.AddPart(part.Size)
	}
	if size := in.MpuObjectSize; size != nil && uint64(*size) != u.info.Size {
		return nil, s3err.GetIncorrectMpObjectSizeErr(int64(u.info.Size), *size)
	}
	hasAlgorithm := u.info.Checksum.Algorithm != ""
	whole, err := combine(orDefault(u.info.Checksum), parts, sums)
	if err != nil {
		return nil, err
	}
	u.info.Checksum = whole
	// The number of parts after a composite checksum may be left out.
	bare, _, _ := strings.Cut(whole.Value, "-")
	for _, given := range checksumsIn(in) {
		mustMatch := hasAlgorithm || given.Algorithm == whole.Algorithm
		if mustMatch && given.Value != whole.Value && given.Value != bare {
			return nil, s3err.GetChecksumBadDigestErr(types.ChecksumAlgorithm(whole.Algorithm))
		}
	}
	return parts, nil
}

// pickParts returns the stored parts that a request lists, and their checksums.
func (u *upload) pickParts(
	list []types.CompletedPart, stored []staging.Part,
) (parts []staging.Part, sums []string, err error) {
	byNumber := func(p staging.Part, number uint32) int { return cmp.Compare(p.Number, number) }
	for i, listed := range list {
		number := *listed.PartNumber
		if number < 1 {
			return nil, nil, s3err.GetInvalidArgumentErr(s3err.InvalidArgCompleteMpPartNumber, strconv.Itoa(int(number)))
		}
		if i > 0 && uint32(number) <= parts[i-1].Number {
			return nil, nil, s3err.GetAPIError(s3err.ErrInvalidPartOrder)
		}
		at, found := slices.BinarySearchFunc(stored, uint32(number), byNumber)
		if !found {
			return nil, nil, s3err.GetInvalidPartErr(u.ID, number, *listed.ETag)
		}
		part := stored[at]
		info, err := codec.Decode[partInfo](part.Info)
		if err != nil {
			return nil, nil, err
		}
		if err := u.checkPart(listed, info); err != nil {
			return nil, nil, err
		}
		isLast := i == len(list)-1
		if !isLast && part.Size < versity.MinPartSize {
			return nil, nil, s3err.GetEntityTooSmallErr(int64(part.Size), versity.MinPartSize)
		}
		parts = append(parts, part)
		sums = append(sums, info.Kept.Value)
	}
	return parts, sums, nil
}

// checkPart refuses in S3's own words, which clients match.
func (u *upload) checkPart(listed types.CompletedPart, part partInfo) error {
	invalid := s3err.GetInvalidPartErr(u.ID, *listed.PartNumber, *listed.ETag)
	given := checksumsIn(&listed)
	switch {
	case !versity.AreEtagsSame(*listed.ETag, part.ETag):
		return invalid
	case len(given) > 1:
		var all strings.Builder
		for _, sum := range given {
			fmt.Fprintf(&all, "%s:%s;", sum.Algorithm, sum.Value)
		}
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgChecksumPart, all.String())
	case len(given) == 0 && u.info.Checksum.Composite:
		const missing = "The upload was created using a %s checksum. " +
			"The complete request must include the checksum for each part. It was missing for part %d in the request."
		algorithm := strings.ToLower(u.info.Checksum.Algorithm)
		return badRequest("InvalidRequest", fmt.Sprintf(missing, algorithm, *listed.PartNumber))
	case len(given) == 0 || given[0] == part.Shown:
		return nil
	case !utils.IsValidChecksum(given[0].Value, types.ChecksumAlgorithm(given[0].Algorithm)):
		return s3err.GetInvalidArgumentErr(s3err.InvalidArgChecksumPart, given[0].Value)
	case part.Shown.Algorithm != "" && given[0].Algorithm != part.Shown.Algorithm:
		const mismatch = "The %s you specified for part %d did not match what we received."
		return badRequest("BadDigest", fmt.Sprintf(mismatch, strings.ToLower(given[0].Algorithm), *listed.PartNumber))
	}
	return invalid
}

// combine fills in an object's checksum from those of its parts.
func combine(whole object.Checksum, parts []staging.Part, sums []string) (_ object.Checksum, err error) {
	if whole.Composite {
		whole.Value, err = compositeSum(whole.Algorithm, sums)
	} else {
		whole.Value, err = joinCRCs(whole.Algorithm, parts, sums)
	}
	return whole, err
}

// compositeSum returns the checksum of the parts' checksums, followed by their number.
func compositeSum(algorithm string, sums []string) (string, error) {
	composite, err := utils.NewCompositeChecksumReader(hashType(algorithm))
	if err != nil {
		return "", err
	}
	for _, sum := range sums {
		if err := composite.Process(sum); err != nil {
			return "", err
		}
	}
	return fmt.Sprintf("%s-%d", composite.Sum(), len(sums)), nil
}

// joinCRCs returns the CRC of all the parts' bytes.
func joinCRCs(algorithm string, parts []staging.Part, sums []string) (crc string, err error) {
	crc = sums[0]
	for i := 1; i < len(sums); i++ {
		crc, err = utils.AddCRCChecksum(types.ChecksumAlgorithm(algorithm), crc, sums[i], int64(parts[i].Size))
		if err != nil {
			return "", err
		}
	}
	return crc, nil
}
