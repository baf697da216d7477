package gateway

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3err"
	"golang.org/x/net/http/httpguts"
)

// writeArguments are those that a plain write may have, apart from the ones that begin with x-amz-.
var writeArguments = []string{"x-id", "uploadid", "partnumber", "versionid"}

// unknownArgument returns one that a plain write does not have, or "".
func unknownArgument(arguments *fasthttp.Args) string {
	for name := range arguments.All() {
		name := strings.ToLower(string(name))
		if !strings.HasPrefix(name, "x-amz-") && !slices.Contains(writeArguments, name) {
			return name
		}
	}
	return ""
}

// checkPlainWrite refuses a PUT or DELETE of something other than an object or a bucket, such as ?policy.
// versitygw takes one that it does not know for that of the object or bucket itself.
func checkPlainWrite(ctx context.Context) error {
	if name := unknownArgument(requestOf(ctx).QueryArgs()); name != "" {
		return notImplemented("?" + name)
	}
	return nil
}

// unsupported lists the headers that ask for what the gateway does not do, by how their names begin.
// A harmless value asks for nothing.
var unsupported = []struct {
	prefix   string
	harmless []string
}{
	{"x-amz-acl", []string{"private", "bucket-owner-full-control", "bucket-owner-read"}},
	{"x-amz-grant-", nil},
	{"x-amz-storage-class", []string{"STANDARD"}},
	{"x-amz-server-side-encryption", nil},
	{"x-amz-copy-source-server-side-encryption", nil},
	{"x-amz-object-lock-", nil},
	{"x-amz-bucket-object-lock-enabled", []string{"false"}},
	{"x-amz-write-offset-bytes", nil},
	{"x-amz-rename-source", nil},
}

// checkSupported refuses a request that would otherwise succeed without doing all that it asks.
// Its signature must have been checked.
func checkSupported(ctx context.Context) error {
	request := &requestOf(ctx).Request
	if err := lowerArguments(request); err != nil {
		return err
	}
	for name, value := range request.Header.All() {
		lower := strings.ToLower(string(name))
		if asksForUnsupported(lower, value) {
			return s3err.GetNotImplementedErr(lower, "")
		}
	}
	return nil
}

func asksForUnsupported(name string, value []byte) bool {
	if len(value) == 0 {
		return false
	}
	isValue := func(harmless string) bool { return strings.EqualFold(harmless, string(value)) }
	for _, u := range unsupported {
		if strings.HasPrefix(name, u.prefix) && !slices.ContainsFunc(u.harmless, isValue) {
			return true
		}
	}
	return false
}

// ofTheSignature are the arguments that stand for no header.
var ofTheSignature = []string{
	"x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-expires", "x-amz-signedheaders", "x-amz-signature",
	"x-amz-security-token", "x-amz-content-sha256",
	"x-amz-sdk-checksum-algorithm", // only a hint, which is refused as a header without its checksum
}

// lowerArguments makes headers again of those that a presigned URL carries as arguments.
func lowerArguments(request *fasthttp.Request) error {
	for name, value := range request.URI().QueryArgs().All() {
		lower := strings.ToLower(string(name))
		switch {
		case !strings.HasPrefix(lower, "x-amz-") || slices.Contains(ofTheSignature, lower):
			// It stands for no header.
		case lower == "x-amz-checksum-crc32" && string(value) == "AAAAAA==":
			// Some SDKs presign the checksum of an empty body, since they do not have the real one.
		case strings.HasPrefix(lower, "x-amz-copy-source"), lower == "x-amz-trailer", lower == "x-amz-decoded-content-length":
			return notImplemented("?" + lower) // the request has been routed, and its body framed, without it
		case !httpguts.ValidHeaderFieldName(lower) || !httpguts.ValidHeaderFieldValue(string(value)):
			return badRequest("InvalidArgument", "An argument stands for a header, and is not valid as one.")
		default:
			request.Header.Set(lower, string(value))
		}
	}
	return nil
}

const maxMetadata = 2 << 10

// withPresignedMetadata adds what lowerArguments made headers of,
// since versitygw takes metadata only from those that were sent.
func withPresignedMetadata(ctx context.Context, sent map[string]string) (map[string]string, error) {
	all, size := map[string]string{}, 0
	maps.Copy(all, sent)
	for name, value := range requestOf(ctx).QueryArgs().All() {
		if key, ok := strings.CutPrefix(strings.ToLower(string(name)), "x-amz-meta-"); ok {
			all[key] = string(value)
		}
	}
	for key, value := range all {
		size += len(key) + len(value)
	}
	if size > maxMetadata {
		return nil, s3err.GetMetadataTooLargeErr(size, maxMetadata)
	}
	return all, nil
}
