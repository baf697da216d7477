package gateway

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"
	"github.com/versity/versitygw/s3api/utils"
	"github.com/versity/versitygw/s3err"
)

// maxDocument bounds a body that is parsed in memory. The longest is the list of 10,000 parts.
const maxDocument = 8 << 20

// versitygw refuses keys that are no safe paths, such as "..".
// So the key is taken out of such a request, and a stand-in goes through.
const (
	standIn = "-"
	// signedPath is where versitygw looks for the path that was signed, if that is not the one it is given.
	signedPath = "original-uri-path"
)

// A local names something that is kept with a request.
type local int

const (
	realKey local = iota
	realSource
)

func requestOf(ctx context.Context) *fasthttp.RequestCtx { return ctx.(*fasthttp.RequestCtx) }

func header(ctx context.Context, name string) string {
	return string(requestOf(ctx).Request.Header.Peek(name))
}

// keyOf returns a copy of the request's key, since the server reuses its buffers.
func keyOf(ctx context.Context, given *string) string {
	if key, ok := ctx.Value(realKey).(string); ok {
		return key
	}
	return strings.Clone(*given)
}

// screen comes before versitygw's routes, and so before any signature has been checked.
func screen(c fiber.Ctx) error {
	request := c.Request()
	path, err := url.PathUnescape(string(request.URI().PathOriginal()))
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	length := request.Header.ContentLength()
	streams := key != "" && putsBody(c)
	switch {
	case isFormUpload(c):
		return refuse(c, notImplemented("An upload from a form"))
	case c.Method() == http.MethodOptions || isAnonymous(c):
		return refuse(c, s3err.GetAPIError(s3err.ErrAccessDenied))
	case err != nil || (bucket == "" && key != ""):
		return refuse(c, s3err.GetAPIError(s3err.ErrInvalidURI))
	case !streams && length > maxDocument:
		return refuse(c, s3err.GetMaxMessageLengthExceeded(maxDocument))
	case !streams && length == -1:
		return refuse(c, s3err.GetAPIError(s3err.ErrMissingContentLength))
	}
	_ = c.RequestCtx().Conn().SetReadDeadline(time.Time{}) // the header has come, and the body goes by its progress
	if streams && strings.HasPrefix(c.Get("X-Amz-Content-Sha256"), "STREAMING-AWS4-") {
		utils.ContextKeyBodyReader.Set(c, endless{request.BodyStream()})
	}
	if key != "" && (key[0] == '/' || !utils.IsObjectNameValid(key)) {
		c.Locals(signedPath, path)
		c.Locals(realKey, key)
		c.Path("/" + url.PathEscape(bucket) + "/" + standIn)
	}
	return c.Next()
}

// putsBody reports whether a request to a key carries an object or a part, which is read as a stream.
func putsBody(c fiber.Ctx) bool {
	if c.Method() != http.MethodPut || c.Get(copySourceHeader) != "" {
		return false
	}
	return unknownArgument(c.Request().URI().QueryArgs()) == ""
}

func isFormUpload(c fiber.Ctx) bool {
	postsForm := c.Method() == http.MethodPost && strings.HasPrefix(c.Get("Content-Type"), "multipart/form-data")
	return postsForm && len(c.Request().URI().QueryString()) == 0
}

func isAnonymous(c fiber.Ctx) bool {
	return c.Get("Authorization") == "" && !utils.IsPresignedURLAuth(c)
}

// An endless body is for versitygw's reader of signed chunks. That checks a chunk's signature only when it meets
// the next, and ends by itself at the last. So an end of the bytes themselves would leave a chunk unchecked.
type endless struct{ body io.Reader }

func (e endless) Read(into []byte) (int, error) {
	if e.body == nil {
		return 0, s3err.GetAPIError(s3err.ErrIncompleteBody)
	}
	n, err := e.body.Read(into)
	if n > 0 {
		return n, nil
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return 0, s3err.GetAPIError(s3err.ErrIncompleteBody)
	}
	return 0, err
}

func refuse(c fiber.Ctx, err s3err.S3Error) error {
	c.Response().SetConnectionClose()
	c.Response().Header.SetContentType(fiber.MIMEApplicationXML)
	return c.Status(err.StatusCode()).Send(err.XMLBody(utils.EnsureRequestIDs(c)))
}

// A source is what a copy reads.
type source struct{ bucket, key, version string }

const copySourceHeader = "X-Amz-Copy-Source"

// takeSource does for a copy's source what screen does for the key.
// The header is signed, so this must wait until the signature is checked.
func takeSource(ctx context.Context) {
	if ctx.Value(realSource) != nil {
		return
	}
	escaped, version, _ := strings.Cut(strings.TrimPrefix(header(ctx, copySourceHeader), "/"), "?versionId=")
	path, err := url.QueryUnescape(escaped)
	bucket, key, _ := strings.Cut(path, "/")
	if err != nil || bucket == "" || key == "" {
		return
	}
	requestOf(ctx).SetUserValue(realSource, source{bucket, key, version})
	requestOf(ctx).Request.Header.Set(copySourceHeader, standIn+"/"+standIn)
}
