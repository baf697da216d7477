package node

import (
	"bytes"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/fault"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/p2p"
)

func TestConfig(t *testing.T) {
	config, err := ParseConfig([]byte("\ufeffrole = 'Storage'\r\n\r\ncapacity = 2_000_000\r\nlisten = ' /ip4/127.0.0.1/tcp/1 '\r\nhttp = 8080\r\nrelay = false\r\n"))
	if err != nil || config.Role != p2p.RoleStorage || config.Capacity != 2e6 || config.Listen[0] != "/ip4/127.0.0.1/tcp/1" || config.HTTP != "127.0.0.1:8080" || !config.NoRelay {
		t.Fatalf("%+v, %v", config, err)
	}
	for file, want := range map[string]string{
		"capacity = 500GB":     "line 1",
		"capacity = '-1GB'":    "capacity: ",
		"max_deals = 0":        "max_deals: ",
		"max_term = 5":         "not a duration",
		"listen = ['0.0.0.0']": "not an address",
		"role = ['time', 'x']": "one value",
		"owners = ['me']":      "not a peer ID",
		"mdns = 'maybe'":       "not one of false, true",
		"[storage]\nx = 1":     `unknown key "storage"`,
		"max-term = '1y'":      `did you mean "max_term"`,
	} {
		if _, err := ParseConfig([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", file, err, want)
		}
	}
}

func TestEveryExampleInANewConfigWorks(t *testing.T) {
	for _, setting := range Settings() {
		line := setting.Key + " = " + strings.Replace(setting.Example, "12D3KooW…", sim.ID("a").String(), 1)
		if _, err := ParseConfig([]byte(line)); err != nil {
			t.Error(err)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add([]byte("role = 'time'\nlisten = ['/ip4/127.0.0.1/tcp/1']\nkeep_history = 'all'\nupnp = true"))
	f.Fuzz(func(t *testing.T, data []byte) {
		config, err := ParseConfig(data)
		if err != nil {
			return
		}
		if again, err := ParseConfig(config.encode()); err != nil || !bytes.Equal(again.encode(), config.encode()) {
			t.Fatalf("it does not survive encoding: %v", err)
		}
	})
}

func TestAHomeIsNeverOverwritten(t *testing.T) {
	dir, network := t.TempDir(), &p2p.Network{Genesis: sim.NewGenesis()}
	cut, err := Prepare(dir, nil)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := Prepare(dir, new(client.NewSecret())); !errors.Is(err, fault.ErrInput) {
		t.Errorf("restoring over another owner's key: %v", err)
	}
	again, _ := Prepare(dir, nil)
	home, err := again.Join(network, Config{})
	if err != nil || again.Node != cut.Node {
		t.Fatal("a second try made new keys", err)
	}
	if err := os.WriteFile(home.Path(formatFile), codec.File[p2p.None]{Kind: "home", Version: 3}.Encode(p2p.None{}), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Open(dir); !errors.Is(err, codec.ErrNewer) {
		t.Errorf("a newer home: %v", err)
	}
}

func TestANetworkFileOverHTTPS(t *testing.T) {
	network := &p2p.Network{Genesis: sim.NewGenesis(), Bootstrap: []string{}}
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/network.json":
			_, _ = w.Write(network.Encode())
		case "/downgrade":
			http.Redirect(w, r, "http://"+r.Host+"/network.json", http.StatusFound)
		case "/huge":
			_, _ = w.Write(bytes.Repeat([]byte(" "), 2<<20))
		default:
			http.NotFound(w, r)
		}
	}))
	defer server.Close()
	if got, err := fetchNetwork(t.Context(), server.URL+"/network.json", server.Client().Transport); err != nil || !reflect.DeepEqual(got, network) {
		t.Fatal(got, err)
	}
	for _, path := range []string{"/downgrade", "/huge", "/missing"} {
		if _, err := fetchNetwork(t.Context(), server.URL+path, server.Client().Transport); !errors.Is(err, fault.ErrInput) {
			t.Errorf("%s: %v", path, err)
		}
	}
}
