package node

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/suggest"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/internal/plumbing/units"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/p2p"
)

// Config is how a node runs. Each field has a Setting, which is both a key of
// config.toml and a flag of `run`. The zero value is every default.
type Config struct {
	Role             p2p.Role
	Listen, Announce []string
	HTTP             string
	HTTPHosts        []string
	Capacity         uint64
	MaxTerm          time.Duration
	MaxDeals         int
	Owners           []ledger.Identity
	// KeepHistory is how long a storage node keeps proofs; negative keeps all.
	KeepHistory time.Duration
	// ScrubEvery is how often a storage node reads all its chunks; negative is never.
	ScrubEvery time.Duration
	// KeepExpired is how long it keeps the chunks of a deal that ran out; negative is not at all.
	KeepExpired         time.Duration
	MDNS, UPnP, NoRelay bool
	// Keeper makes a mirror act on the mandates that name it, and Leave has a storage node's deals moved.
	Keeper, Leave bool
	Rates         p2p.Rates
	LogJSON       bool
	LogLevel      slog.Level

	// given is the settings as they were written, for a new config.toml.
	given map[string][]string
	// ambiguous lists the keys of config.toml in which a bare m was taken for minutes.
	ambiguous []string
}

// DefaultKeepHistory covers a default term and leaves time to audit it.
const DefaultKeepHistory = 180 * units.Day

var (
	defaultListen  = []string{"/ip4/0.0.0.0/tcp/4737", "/ip4/0.0.0.0/udp/4737/quic-v1"}
	loopbackListen = []string{"/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/udp/0/quic-v1"}
)

func (c *Config) listenOr(fallback []string) []string {
	if len(c.Listen) > 0 {
		return c.Listen
	}
	return fallback
}

func (c *Config) keptSlots(g *ledger.Genesis) uint64 {
	return max(g.Slots(cmp.Or(c.KeepHistory, DefaultKeepHistory)), 2)
}

// A Setting is one key of the config.
type Setting struct {
	Key, Help string
	// Example is a value as TOML.
	Example string
	set     func(c *Config, values []string) error
}

// List reports whether the setting takes several values.
func (s Setting) List() bool { return strings.HasPrefix(s.Example, "[") }

// Switch reports whether the setting is true or false.
func (s Setting) Switch() bool { return s.Example == "true" || s.Example == "false" }

func one[T any](field func(*Config) *T, parse func(string) (T, error)) func(*Config, []string) error {
	return func(c *Config, values []string) (err error) {
		if len(values) != 1 {
			return errors.New("it takes one value, not a list")
		}
		*field(c), err = parse(values[0])
		return err
	}
}

func many[T any](field func(*Config) *[]T, parse func(string) (T, error)) func(*Config, []string) error {
	return func(c *Config, values []string) (err error) {
		*field(c) = make([]T, len(values))
		for i := 0; i < len(values) && err == nil; i++ {
			(*field(c))[i], err = parse(values[i])
		}
		return err
	}
}

func choice[T any](choices map[string]T) func(string) (T, error) {
	return func(value string) (T, error) {
		chosen, ok := choices[strings.ToLower(value)]
		if !ok {
			return chosen, fmt.Errorf("%q is not one of %s", value, strings.Join(slices.Sorted(maps.Keys(choices)), ", "))
		}
		return chosen, nil
	}
}

// Settings lists the keys of the config.
func Settings() []Setting {
	yes, no := choice(map[string]bool{"true": true, "false": false}), choice(map[string]bool{"true": false, "false": true})
	roles := choice(map[string]p2p.Role{"time": p2p.RoleTime, "storage": p2p.RoleStorage, "mirror": p2p.RoleMirror})
	levels := choice(map[string]slog.Level{"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError})
	address := func(value string) (string, error) { return value, p2p.CheckAddress(value) }
	return []Setting{
		{"role", "what the node does: time, storage or mirror", `"storage"`, one(func(c *Config) *p2p.Role { return &c.Role }, roles)},
		{"listen", "addresses to listen on (default: port 4737, or loopback on a local network)", `["` + strings.Join(defaultListen, `", "`) + `"]`,
			many(func(c *Config) *[]string { return &c.Listen }, address)},
		{"announce", "addresses to give to peers, such as a forwarded port", `["/dns4/node.example.org/tcp/4737"]`,
			many(func(c *Config) *[]string { return &c.Announce }, address)},
		{"http", "address of the dashboard, API and metrics; a bare port means loopback", `"127.0.0.1:4738"`,
			one(func(c *Config) *string { return &c.HTTP }, parseHTTP)},
		{"http_hosts", "host names under which the dashboard may be opened, besides IP addresses and localhost", `["node.example.org"]`,
			many(func(c *Config) *[]string { return &c.HTTPHosts }, func(host string) (string, error) { return strings.ToLower(host), nil })},
		{"capacity", "most data to store (default: what the disk has)", `"500GB"`, one(func(c *Config) *uint64 { return &c.Capacity }, parseCapacity)},
		{"max_term", "longest term to accept (default 5y)", `"5y"`, one(func(c *Config) *time.Duration { return &c.MaxTerm }, units.ParseTerm)},
		{"max_deals", "most deals to hold (default: four per second of the period, at least 64)", "1200", one(func(c *Config) *int { return &c.MaxDeals }, parseCount)},
		{"owners", "the only owners to accept (default: anyone)", `["12D3KooW…"]`, many(func(c *Config) *[]ledger.Identity { return &c.Owners }, parseIdentity)},
		{"keep_history", `how long a storage node keeps the ledger's proofs, or "all" (default 180d)`, `"180d"`,
			one(func(c *Config) *time.Duration { return &c.KeepHistory }, durationOr("all"))},
		{"keep_expired", `how long a storage node with room keeps the chunks of a deal that ran out, or "none" (default 30d)`, `"30d"`,
			one(func(c *Config) *time.Duration { return &c.KeepExpired }, durationOr("none"))},
		{"scrub_every", `how often a storage node reads all its chunks, or "never" (default 30d)`, `"30d"`,
			one(func(c *Config) *time.Duration { return &c.ScrubEvery }, durationOr("never"))},
		{"leave", "as a storage node, take no new deals, and let owners and keepers move the present ones", "true", one(func(c *Config) *bool { return &c.Leave }, yes)},
		{"keeper", "as a mirror, repair and renew the volumes whose owners name this node", "true", one(func(c *Config) *bool { return &c.Keeper }, yes)},
		{"mdns", "find peers on the LAN", "true", one(func(c *Config) *bool { return &c.MDNS }, yes)},
		{"upnp", "ask the router to forward the port", "true", one(func(c *Config) *bool { return &c.UPnP }, yes)},
		{"relay", "if publicly reachable, carry traffic for nodes behind NAT (default true)", "false", one(func(c *Config) *bool { return &c.NoRelay }, no)},
		{"limit_upload", "most to send a second, such as 2MB or 10Mbit; answers are exempt (default: no limit)", `"2MB"`,
			one(func(c *Config) *uint64 { return &c.Rates.Upload }, units.ParseRate)},
		{"limit_download", "most to receive a second, such as 10MB or 80Mbit (default: no limit)", `"10MB"`, one(func(c *Config) *uint64 { return &c.Rates.Download }, units.ParseRate)},
		{"log_format", "text or json", `"text"`, one(func(c *Config) *bool { return &c.LogJSON }, choice(map[string]bool{"text": false, "json": true}))},
		{"log_level", "debug, info, warn or error", `"info"`, one(func(c *Config) *slog.Level { return &c.LogLevel }, levels)},
	}
}

func parseHTTP(value string) (string, error) {
	if !strings.Contains(value, ":") {
		value = ":" + value
	}
	host, port, err := net.SplitHostPort(value)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil {
		return "", fmt.Errorf("%q is not an address such as 127.0.0.1:4738", strings.TrimPrefix(value, ":"))
	}
	if host == "" {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port), nil
}

func parseCapacity(value string) (uint64, error) {
	size, err := units.ParseSize(value)
	if err == nil && size < 1e6 {
		err = fmt.Errorf("%q is under 1MB; give a unit, as in 500GB", value)
	}
	return size, err
}

func parseCount(value string) (int, error) {
	count, err := strconv.ParseUint(value, 10, 24)
	if err != nil || count == 0 {
		return 0, fmt.Errorf("%q is not a positive whole number", value)
	}
	return int(count), nil
}

func parseIdentity(value string) (id ledger.Identity, err error) {
	err = id.UnmarshalText([]byte(value))
	return id, err
}

// durationOr reads a word as a negative duration.
func durationOr(word string) func(string) (time.Duration, error) {
	return func(value string) (time.Duration, error) {
		if strings.EqualFold(value, word) {
			return -1, nil
		}
		d, err := units.ParseTerm(value)
		if err != nil && !errors.Is(err, units.ErrAmbiguous) {
			err = fmt.Errorf("%w, nor %q", err, word)
		}
		return d, err
	}
}

// Set gives a key its value, or values, as a user would write them.
func (c *Config) Set(key string, values ...string) error {
	var keys []string
	for _, setting := range Settings() {
		if keys = append(keys, setting.Key); setting.Key != key {
			continue
		}
		trimmed := make([]string, len(values))
		for i, value := range values {
			trimmed[i] = strings.TrimSpace(value)
		}
		if err := setting.set(c, trimmed); err != nil {
			return fault.Inputf("%s: %w", key, err)
		}
		if c.given == nil {
			c.given = map[string][]string{}
		}
		c.given[key] = trimmed
		return nil
	}
	if near := suggest.Nearest(key, keys); near != "" {
		return fault.Inputf("unknown key %q; did you mean %q?", key, near)
	}
	return fault.Inputf("unknown key %q; the keys are %s", key, strings.Join(keys, ", "))
}

// ParseConfig reads a config.toml.
func ParseConfig(data []byte) (config Config, err error) {
	if data, err = text.Normalize(data); err != nil {
		return config, err
	}
	// Values are untyped here so that "500GB" and 500000000000, or one address and a list, both work.
	var table map[string]any
	if err := toml.Unmarshal(data, &table); err != nil {
		if located, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := located.Position()
			return config, fmt.Errorf("line %d: %w; text needs straight double quotes, as in capacity = \"500GB\"", line, err)
		}
		return config, err
	}
	for _, key := range slices.Sorted(maps.Keys(table)) {
		items, isList := table[key].([]any)
		if !isList {
			items = append(items, table[key])
		}
		values := make([]string, len(items))
		for i, item := range items {
			values[i] = fmt.Sprint(item)
		}
		if err := config.setStored(key, values); err != nil {
			return config, err
		}
	}
	return config, nil
}

// setStored is Set for a value in config.toml. There a bare m stays minutes, since a release wrote and read it so.
func (c *Config) setStored(key string, values []string) error {
	err := c.Set(key, values...)
	if !errors.Is(err, units.ErrAmbiguous) {
		return err
	}
	c.ambiguous = append(c.ambiguous, key)
	return c.Set(key, units.SpellM(values[0], "min"))
}

// Config reads the home's config.toml. Without one, every default applies.
func (h *Home) Config() (Config, error) {
	config, err := Load(h.Path(ConfigFile), ParseConfig)
	if errors.Is(err, fs.ErrNotExist) {
		return Config{}, nil
	}
	return config, err
}

// encode returns a config.toml with the given settings, and the others as comments.
func (c *Config) encode() []byte {
	file := []byte("# Settings for `stornad run`. Each is also a flag, which takes precedence.\n")
	for _, setting := range Settings() {
		values := c.given[setting.Key]
		if setting.Key == "role" && c.Role != "" {
			values = []string{string(c.Role)}
		}
		file = fmt.Appendf(file, "\n# %s\n", setting.Help)
		line, _ := toml.Marshal(map[string][]string{setting.Key: values}) // strings always encode
		if len(values) == 0 {
			line = fmt.Appendf(nil, "# %s = %s\n", setting.Key, setting.Example)
		} else if !setting.List() {
			line, _ = toml.Marshal(map[string]string{setting.Key: values[0]})
		}
		file = append(file, line...)
	}
	return file
}
