// Package node is a stornad home folder and what runs in it: it holds the
// config and keys, wires the roles together, and reports their health.
package node

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/keyfile"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/storagenode"
)

// The names in a home that users meet.
const (
	NetworkFile  = "network.json"
	ConfigFile   = "config.toml"
	OwnerKeyFile = "owner.key"
	NodeKeyFile  = "node.key"
	AdminKeyFile = "admin.key"
	LedgerFile   = "ledger.db"
	ChunksDir    = "chunks"
)

const formatFile = "format"

var (
	homeFormat   = codec.File[p2p.None]{Kind: "home", Version: 1}
	nodeKeyFile  = keyfile.Format{Kind: "node-key", Identity: signerOf}
	adminKeyFile = keyfile.Format{Kind: "admin-key", Identity: signerOf}
	// A storage node's home is newer, since a build that knows only the first would take its chunks for lost.
	storageHomeFormat = codec.File[p2p.None]{Kind: "home", Version: 2}
)

// ErrNoHome reports a folder that init has not set up.
var ErrNoHome = errors.New("is not a stornad home; make one with `stornad init --network FILE`")

// A Home is one party's folder for one network.
type Home struct {
	Dir     string
	Network *p2p.Network
}

// DefaultDir returns the home to use if none is named: $STORNAD_HOME, or the user's data folder.
func DefaultDir() (string, error) {
	if dir := os.Getenv("STORNAD_HOME"); dir != "" {
		return dir, nil
	}
	base, err := os.UserConfigDir()
	switch runtime.GOOS {
	case "darwin":
	case "windows":
		base, err = os.UserCacheDir() // %LocalAppData%, which does not roam
	default:
		if base, err = os.Getenv("XDG_DATA_HOME"), nil; base == "" {
			base, err = os.UserHomeDir()
			base = filepath.Join(base, ".local", "share")
		}
	}
	if err != nil {
		return "", fault.Inputf("there is no default home (%w); pass --home", err)
	}
	return filepath.Join(base, "stornad"), nil
}

// Open returns the home in dir.
func Open(dir string) (*Home, error) {
	h := &Home{Dir: dir}
	marker, _ := text.ReadFile(h.Path(formatFile), 1024)
	if _, err := storageHomeFormat.Decode(marker); errors.Is(err, codec.ErrNewer) {
		return nil, fault.Inputf("%s: %w", dir, err)
	}
	var err error
	if h.Network, err = p2p.LoadNetwork(h.Path(NetworkFile)); errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Inputf("%s %w", dir, ErrNoHome)
	}
	return h, err
}

// Path returns the path of a file in the home.
func (h *Home) Path(name string) string { return filepath.Join(h.Dir, name) }

func (h *Home) has(name string) bool {
	_, err := os.Stat(h.Path(name))
	return err == nil
}

func (h *Home) storageDirs() storagenode.Dirs {
	return storagenode.Dirs{Chunks: h.Path(ChunksDir), State: h.Path("storage")}
}

// Load reads a text file and parses it, naming the file in any error.
func Load[T any](path string, parse func([]byte) (T, error)) (value T, err error) {
	data, err := text.ReadFile(path, text.MaxFile)
	if err != nil {
		return value, err
	}
	if value, err = parse(data); err != nil {
		return value, fault.Inputf("%s: %w", path, err)
	}
	return value, nil
}

// signerOf names the holder of a plain Ed25519 seed.
func signerOf(seed [32]byte) string {
	return ledger.IdentityOf(ed25519.NewKeyFromSeed(seed[:])).String()
}

func loadKey(path string, format keyfile.Format) (ed25519.PrivateKey, error) {
	seed, err := Load(path, format.Decode)
	return ed25519.NewKeyFromSeed(seed[:]), err
}

// Secret returns the owner's key.
func (h *Home) Secret() (client.Secret, error) { return Load(h.Path(OwnerKeyFile), client.ParseSecret) }

func (h *Home) nodeKey() (ed25519.PrivateKey, error) {
	return loadKey(h.Path(NodeKeyFile), nodeKeyFile)
}

// ID returns the peer ID that a node in this home has.
func (h *Home) ID() (ledger.Identity, error) {
	key, err := h.nodeKey()
	return ledger.IdentityOf(key), err
}

// Client returns a client that acts as the home's owner. It fills in config's Network, Secret and Dir.
func (h *Home) Client(config client.Config) (*client.Client, error) {
	secret, err := h.Secret()
	if err != nil {
		return nil, err
	}
	config.Network, config.Secret, config.Dir = h.reachableNetwork(), &secret, h.Dir
	c, err := client.New(config)
	if err != nil {
		return nil, fmt.Errorf("start the client: %w", err)
	}
	return c, nil
}

// HasVolumes reports whether the home's owner is known to have stored anything.
func (h *Home) HasVolumes() bool { return client.Remembers(h.Dir, h.Network.Genesis.ID()) }

// reachableNetwork adds the node that runs in this home, if one does, to the bootstrap peers.
func (h *Home) reachableNetwork() *p2p.Network {
	network := *h.Network
	if process, running := h.Process(); running {
		network.Bootstrap = append(process.Addresses, network.Bootstrap...)
	}
	return &network
}
