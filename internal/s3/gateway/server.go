// Package gateway answers S3 from a store of buckets. versitygw parses the requests and checks their signatures.
//
// A [Server] passes each request through screen, in screen.go, then through versitygw, and then to a method of
// backend. Those are in buckets.go, list.go, read.go, write.go, parts.go and complete.go, and errors.go puts
// their errors in S3's terms.
package gateway

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net"
	"reflect"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/gofiber/fiber/v3"
	"github.com/versity/versitygw/auth"
	"github.com/versity/versitygw/s3api"
	"github.com/versity/versitygw/s3api/middlewares"
	"github.com/versity/versitygw/s3api/utils"

	"github.com/storna/storna/internal/s3/bucket"
)

const (
	maxConnections, maxRequests = 1024, 256
	maxParts                    = 10_000
	// A request's header gets headerTime. After that a connection ends once nothing has moved for idleTime.
	headerTime, idleTime = 30 * time.Second, 2 * time.Minute
)

// Config describes a server.
type Config struct {
	Store                        *bucket.Store
	AccessKey, SecretKey, Region string
	// Founded dates every bucket, since the ledger's list of volumes has no dates.
	Founded time.Time
	Log     *slog.Logger
}

// A Server is an S3 endpoint.
type Server struct {
	app    *fiber.App
	cancel context.CancelFunc
	open   *connections
}

// A volume may have a name that S3 gives no new bucket, and can be read under it all the same.
func init() { utils.SetBucketNameValidationStrict(false) }

// noOtherUsers gives an unknown access key the answer that S3 does.
type noOtherUsers struct{ auth.IAMService }

func (noOtherUsers) GetUserAccount(string) (auth.Account, error) {
	return auth.Account{}, auth.ErrNoSuchUser
}

// New returns a server that is not listening yet.
func New(config Config) (*Server, error) {
	ctx, cancel := context.WithCancel(context.Background())
	app, err := newApp(&backend{Config: config, ctx: ctx, acl: fullControl(config.AccessKey)})
	if err != nil {
		cancel()
		return nil, err
	}
	http := app.Server()
	http.ReadTimeout = headerTime
	http.IdleTimeout = idleTime
	http.DisablePreParseMultipartForm = true
	return &Server{app: app, cancel: cancel, open: &connections{all: map[*patientConn]bool{}}}, nil
}

// fullControl returns the encoded ACL that gives everything to one owner.
func fullControl(owner string) []byte {
	grantee := auth.Grantee{Permission: auth.PermissionFullControl, Access: owner, Type: types.TypeCanonicalUser}
	acl, _ := json.Marshal(auth.ACL{Owner: owner, Grantees: []auth.Grantee{grantee}}) // strings always encode
	return acl
}

// newApp returns versitygw's HTTP application for a backend.
func newApp(b *backend) (*fiber.App, error) {
	root := middlewares.RootUserConfig{Access: b.AccessKey, Secret: b.SecretKey}
	users := noOtherUsers{auth.NewIAMServiceSingle(auth.Account{})}
	api, err := s3api.New(b, root, b.Region, users, nil, nil, nil, nil,
		s3api.WithQuiet(),
		s3api.WithKeepAlive(),
		s3api.WithMpMaxParts(maxParts),
		s3api.WithConcurrencyLimiter(maxConnections, maxRequests),
		s3api.WithMiddleware("/", screen),
	)
	if err != nil {
		return nil, err
	}
	// The library offers no way to set a deadline or to pass a listener, so its HTTP server is taken out of it.
	field := reflect.ValueOf(api).Elem().FieldByName("app")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*fiber.App]() {
		return nil, errors.New("this build's versitygw does not fit the gateway")
	}
	return (*fiber.App)(field.UnsafePointer()), nil
}

// Serve answers until Shutdown. If secure is set, it is given the listener to add TLS to.
func (s *Server) Serve(listener net.Listener, secure func(net.Listener) net.Listener) error {
	listener = patientListener{listener, s.open}
	if secure != nil {
		listener = secure(listener)
	}
	return s.app.Listener(listener, fiber.ListenConfig{DisableStartupMessage: true})
}

// Shutdown takes no more requests, and gives those under way some time to end.
// Nothing is acknowledged once it has returned.
func (s *Server) Shutdown(grace time.Duration) {
	defer s.cancel()
	_ = s.app.ShutdownWithTimeout(grace) // that leaves a slow request's connection open, and in use
	s.open.close()
}
