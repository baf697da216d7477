// Package gateway answers S3 from a store of buckets. versitygw parses the requests and checks their signatures.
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
	root := middlewares.RootUserConfig{Access: config.AccessKey, Secret: config.SecretKey}
	// Strings always encode.
	acl, _ := json.Marshal(auth.ACL{Owner: root.Access, Grantees: []auth.Grantee{{Permission: auth.PermissionFullControl, Access: root.Access, Type: types.TypeCanonicalUser}}})
	api, err := s3api.New(&backend{Config: config, ctx: ctx, acl: acl}, root, config.Region, noOtherUsers{auth.NewIAMServiceSingle(auth.Account{})}, nil, nil, nil, nil,
		s3api.WithQuiet(), s3api.WithKeepAlive(), s3api.WithMpMaxParts(maxParts), s3api.WithConcurrencyLimiter(maxConnections, maxRequests), s3api.WithMiddleware("/", screen))
	if err != nil {
		cancel()
		return nil, err
	}
	// The library offers no way to set a deadline or to pass a listener, so its HTTP server is taken out of it.
	field := reflect.ValueOf(api).Elem().FieldByName("app")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*fiber.App]() {
		cancel()
		return nil, errors.New("this build's versitygw does not fit the gateway")
	}
	app := (*fiber.App)(field.UnsafePointer())
	http := app.Server()
	http.ReadTimeout, http.IdleTimeout, http.DisablePreParseMultipartForm = headerTime, idleTime, true
	return &Server{app, cancel, &connections{all: map[*patientConn]bool{}}}, nil
}

// Serve answers until Shutdown. If secure is set, it is given the listener to add TLS to.
func (s *Server) Serve(listener net.Listener, secure func(net.Listener) net.Listener) error {
	if listener = (patientListener{listener, s.open}); secure != nil {
		listener = secure(listener)
	}
	return s.app.Listener(listener, fiber.ListenConfig{DisableStartupMessage: true})
}

// Shutdown takes no more requests, and gives those under way some time to end. Nothing is acknowledged once it has returned.
func (s *Server) Shutdown(grace time.Duration) {
	defer s.cancel()
	_ = s.app.ShutdownWithTimeout(grace) // that leaves a slow request's connection open, and in use
	s.open.close()
}
