package gateway

import (
	"errors"
	"io"
	"net/http"

	"github.com/versity/versitygw/s3err"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/s3/bucket"
	"github.com/storna/storna/internal/s3/staging"
)

func notImplemented(what string) s3err.APIError {
	return s3err.APIError{
		Code:           "NotImplemented",
		Description:    what + " is not supported by this gateway.",
		HTTPStatusCode: http.StatusNotImplemented,
	}
}

func badRequest(code, description string) s3err.APIError {
	return s3err.APIError{Code: code, Description: description, HTTPStatusCode: http.StatusBadRequest}
}

var plainErrors = map[error]s3err.ErrorCode{
	bucket.ErrNoBucket:  s3err.ErrNoSuchBucket,
	bucket.ErrExists:    s3err.ErrBucketAlreadyOwnedByYou,
	bucket.ErrNoKey:     s3err.ErrNoSuchKey,
	bucket.ErrNotEmpty:  s3err.ErrBucketNotEmpty,
	staging.ErrNoUpload: s3err.ErrNoSuchUpload,
	staging.ErrLength:   s3err.ErrContentLengthMismatch,
}

// translate puts an error in S3's terms. Whatever is not the client's fault says what happened, and is logged.
func (b *backend) translate(err error) error {
	if err == nil {
		return nil
	}
	if known, ok := errors.AsType[s3err.S3Error](err); ok {
		return known
	}
	for plain, code := range plainErrors {
		if errors.Is(err, plain) {
			return s3err.GetAPIError(code)
		}
	}
	reply := s3err.APIError{Code: "ServiceUnavailable", Description: err.Error(), HTTPStatusCode: http.StatusServiceUnavailable}
	switch {
	case errors.Is(err, staging.ErrTooLarge):
		reply = badRequest("EntityTooLarge", err.Error())
	case errors.Is(err, staging.ErrFull):
		reply.Code = "SlowDown"
	case errors.As(err, new(bucket.Refusal)):
		reply.Code, reply.HTTPStatusCode = "AccessDenied", http.StatusForbidden
	case errors.Is(err, client.ErrLost):
		reply.Code, reply.HTTPStatusCode = "InternalError", http.StatusInternalServerError
	}
	b.Log.Warn("a request failed", "code", reply.Code, "error", err)
	return reply
}

// maxDrained is more than the part that any tool sends by default.
const maxDrained = 256 << 20

// A guarded body gives an error where versitygw's reader of chunks panics, as it does at a negative size.
type guarded struct{ body io.Reader }

func (g guarded) Read(into []byte) (n int, err error) {
	defer func() {
		if recover() != nil {
			n, err = 0, badRequest("InvalidRequest", "The chunks of the body are malformed.")
		}
	}()
	return g.body.Read(into)
}

// drain reads a body that was refused unread.
// A client that is still sending would otherwise see only a reset connection, and not why.
func drain(body io.Reader, err *error) {
	noRoom := errors.Is(*err, staging.ErrFull) || errors.Is(*err, staging.ErrTooLarge)
	if noRoom || errors.As(*err, new(bucket.Refusal)) {
		_, _ = io.CopyN(io.Discard, guarded{body}, maxDrained) // the refusal is what counts
	}
}

// finish is deferred by every operation.
func (b *backend) finish(err *error) { *err = b.translate(*err) }
