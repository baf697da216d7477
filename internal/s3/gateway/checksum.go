package gateway

import (
	"cmp"
	"reflect"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3api/utils"

	"github.com/storna/storna/internal/s3/object"
)

// defaultAlgorithm is S3's, for an object that comes with no checksum.
const defaultAlgorithm = string(types.ChecksumAlgorithmCrc64nvme)

// S3's messages have a field for each of ten algorithms, named after it.
func checksumField[Message any](m *Message, algorithm string) reflect.Value {
	return reflect.ValueOf(m).Elem().FieldByName("Checksum" + algorithm)
}

// checksumsIn returns the checksums that one of S3's messages has a value for.
func checksumsIn[Message any](m *Message) (sums []object.Checksum) {
	for _, algorithm := range types.ChecksumAlgorithm("").Values() {
		field := checksumField(m, string(algorithm))
		if !field.IsValid() || field.IsNil() {
			continue
		}
		if value := field.Elem().String(); value != "" {
			sums = append(sums, object.Checksum{Algorithm: string(algorithm), Value: value})
		}
	}
	return sums
}

// announced returns the checksum that a request asks for.
// One that comes in a trailer has no value yet, and versitygw checks it.
func announced[Message any](m *Message, algorithm types.ChecksumAlgorithm) object.Checksum {
	if sums := checksumsIn(m); len(sums) > 0 {
		return sums[0]
	}
	return object.Checksum{Algorithm: strings.Clone(string(algorithm))}
}

func setChecksum[Message any](m *Message, sum object.Checksum) {
	if field := checksumField(m, sum.Algorithm); field.IsValid() && sum.Value != "" {
		field.Set(reflect.ValueOf(&sum.Value))
	}
}

func typeOf(sum object.Checksum) types.ChecksumType {
	switch {
	case sum.Algorithm == "":
		return ""
	case sum.Composite:
		return types.ChecksumTypeComposite
	}
	return types.ChecksumTypeFullObject
}

func hashType(algorithm string) utils.HashType { return utils.HashType(strings.ToLower(algorithm)) }

func orDefault(sum object.Checksum) object.Checksum {
	sum.Algorithm = cmp.Or(sum.Algorithm, defaultAlgorithm)
	return sum
}

func quoted(etag string) *string { return new(`"` + etag + `"`) }
