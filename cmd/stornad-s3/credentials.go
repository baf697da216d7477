package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/storna/storna/internal/plumbing/durable"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/node"
)

const (
	accessVariable, secretVariable = "STORNAD_S3_ACCESS_KEY", "STORNAD_S3_SECRET_KEY"
	credentialsFile                = "credentials.json"
)

type credentials struct {
	text.Header
	AccessKey string `json:"access_key"`
	SecretKey string `json:"secret_key"`
}

var credentialsHeader = text.Header{Kind: "s3-credentials", Version: 1}

// An access key stands in a signed header, between slashes, commas and spaces.
var accessKey = regexp.MustCompile(`^[A-Za-z0-9._@+-]{1,128}$`)

func (c credentials) check() error {
	if !accessKey.MatchString(c.AccessKey) || c.SecretKey == "" {
		return errors.New("it takes an access key of letters, digits and ._@+-, and a secret key")
	}
	return nil
}

// An origin is where the credentials came from.
type origin int

const (
	fromVariables origin = iota
	fromFile
	justMade
)

// credentials returns those of the environment, or else the home's, which it makes if there are none.
func (h home) credentials() (credentials, origin, error) {
	c := credentials{credentialsHeader, os.Getenv(accessVariable), os.Getenv(secretVariable)}
	if c.AccessKey != "" || c.SecretKey != "" {
		if err := c.check(); err != nil {
			return c, fromVariables, fault.Inputf("%s and %s: %w", accessVariable, secretVariable, err)
		}
		return c, fromVariables, nil
	}
	c, err := node.Load(h.path(credentialsFile), func(data []byte) (credentials, error) {
		c, err := text.DecodeJSON[credentials](data, credentialsHeader)
		if err == nil {
			err = c.check()
		}
		return c, err
	})
	if !errors.Is(err, fs.ErrNotExist) {
		return c, fromFile, err
	}
	c = credentials{credentialsHeader, rand.Text()[:20], (rand.Text() + rand.Text())[:40]}
	return c, justMade, durable.WriteFile(h.path(credentialsFile), text.EncodeJSON(c), 0o600)
}

// A setup is what a client needs to know.
type setup struct {
	URL       string `json:"url"`
	Region    string `json:"region"`
	AccessKey string `json:"access_key"`
	SecretKey string `json:"secret_key,omitempty"`
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9._@+:/-]+$`)

func shellWord(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

func (s setup) print(out io.Writer) {
	fmt.Fprintf(out, `# For every tool:
export AWS_ACCESS_KEY_ID=%[1]s AWS_SECRET_ACCESS_KEY=%[2]s AWS_DEFAULT_REGION=%[3]s

# The aws CLI:
aws --endpoint-url %[4]s s3 mb s3://files

# restic:
restic -r s3:%[4]s/backups init

# rclone:
rclone config create stornad s3 provider Other env_auth true endpoint %[4]s region %[3]s
rclone lsd stornad:
`, shellWord(s.AccessKey), text.Safe(shellWord(s.SecretKey)), shellWord(s.Region), shellWord(s.URL))
}

func (a *app) setupCommand() *cobra.Command {
	return a.command(&cobra.Command{
		Use:   "setup",
		Short: "Print the credentials, and how to set up rclone, restic and the aws CLI",
	}, func(_ context.Context, h home) error {
		s, err := h.settings()
		if err != nil {
			return err
		}
		c, _, err := h.credentials()
		if err == nil {
			shown := setup{s.URL, s.Region, c.AccessKey, c.SecretKey}
			emit(a, shown, shown.print)
		}
		return err
	})
}
