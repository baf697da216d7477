package client_test

import (
	"context"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/storna/storna/client"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/node"
	"github.com/storna/storna/p2p"
	"github.com/storna/storna/testnet"
)

// A scene is a real network whose storage nodes' keys the test has too, so that it can ask them and the time node apart.
type scene struct {
	*testing.T
	network *p2p.Network
	time    ledger.Identity
	keeper  ledger.Identity // zero if there is none
	keys    map[ledger.Identity]ed25519.PrivateKey
	homes   map[ledger.Identity]*node.Home
	nodes   map[ledger.Identity]*node.Node // those that run
	secret  client.Secret
	owner   *client.Client
	hearing sync.Mutex
	heard   string
}

func newScene(t *testing.T) *scene { return newSceneWithKeepers(t, 0) }

func newSceneWithKeepers(t *testing.T, keepers int) *scene {
	plan := testnet.Plan{Time: 1, Storage: 3, Keepers: keepers, Period: 700 * time.Millisecond}
	local := must(testnet.Create(t.TempDir(), plan))
	s := &scene{T: t, network: must(p2p.LoadNetwork(local.NetworkFile())), keys: map[ledger.Identity]ed25519.PrivateKey{}, secret: client.NewSecret()}
	s.homes, s.nodes = map[ledger.Identity]*node.Home{}, map[ledger.Identity]*node.Node{}
	for _, name := range local.Names {
		home := must(node.Open(local.Home(name)))
		id := must(home.ID())
		s.homes[id] = home
		s.nodes[id] = must(home.Start(context.Background(), must(home.Config()), node.RunOptions{}))
		t.Cleanup(func() { s.stop(id) })
		var file struct{ Secret string }
		s.check(json.Unmarshal(must(os.ReadFile(home.Path(node.NodeKeyFile))), &file))
		switch name {
		case "time-0":
			s.time = id
		case "keeper-0":
			s.keeper = id
		default:
			s.keys[id] = ed25519.NewKeyFromSeed(must(hex.DecodeString(file.Secret)))
		}
	}
	must(local.Up(t.Context()))
	s.owner = s.client(&s.secret)
	return s
}

func (s *scene) stop(id ledger.Identity) {
	if n := s.nodes[id]; n != nil {
		n.Close()
		delete(s.nodes, id)
	}
}

func (s *scene) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *scene) client(secret *client.Secret) *client.Client {
	c := must(client.New(client.Config{Network: s.network, Secret: secret, Dir: s.TempDir()}))
	s.Cleanup(func() { c.Close() })
	return c
}

func (s *scene) put(contents string) *client.PutResult {
	s.Helper()
	options := client.PutOptions{Layout: client.Layout{Data: 1, Parity: 1}, Compression: client.CompressionOff, Term: 2 * time.Hour}
	result, err := s.owner.PutReader(s.Context(), "diary", strings.NewReader(contents), options)
	s.check(err)
	return result
}

// A forgery is a version that revises every deal and changes nothing, until a test does.
type forgery struct {
	terms []*ledger.Terms // the deals in force, and then any that open
	old   *lookup.Volume
	free  ledger.Identity
}

func (f *forgery) setLabels(at int, labels ledger.Labels) {
	f.terms[at].Labels, f.terms[at].Anchor.Index = ledger.LabelChange{Full: true, Add: labels}, ledger.Index{Labels: labels}.Digest()
	if len(labels) == 0 {
		f.terms[at].End = 0
	}
}

// move gives the first deal's labels to the free node.
func (f *forgery) move(network ledger.CID, cause ledger.Cause) {
	opened := *f.terms[0]
	opened.Provider, opened.Opened, opened.Number, opened.Previous = f.free, opened.Version.Number, 0, network
	f.terms = append(f.terms, &opened)
	f.setLabels(len(f.terms)-1, f.old.Deals[0].Labels)
	f.setLabels(0, nil)
	f.terms[0].Cause = cause
}

// forge returns what a keeper, or else the owner, and all storage nodes would have signed.
func (s *scene) forge(keeper ed25519.PrivateKey, change func(*forgery)) (update ledger.Update) {
	d, network := s.owner.Dealer(), s.network.Genesis.ID()
	f := &forgery{old: must(d.Stored(s.Context(), "diary"))}
	_, anchor, err := must(d.Read(s.Context())).Anchor(s.Context(), f.old.ID)
	s.check(err)
	for id := range s.keys {
		if f.old.Deal(id) == nil {
			f.free = id
		}
	}
	for _, deal := range f.old.Deals {
		t := deal.Draft(deal.Labels)
		t.Version, t.AdmitBy, t.Custody = ledger.Version{Number: f.old.Version() + 1}, f.old.Head.Size+100, *f.old.Custody()
		if t.Anchor = (ledger.Anchor{Volume: anchor, Index: deal.Index().Digest()}); keeper != nil {
			t.Keeper = ledger.IdentityOf(keeper)
		}
		f.terms = append(f.terms, &t)
	}
	change(f)
	open := slices.DeleteFunc(slices.Clone(f.terms), (*ledger.Terms).Closes)
	for _, t := range f.terms {
		t.Version.Revised, t.Version.InForce = uint32(len(f.terms)), uint32(len(open))
		r := ledger.Revision{Terms: *t}
		if r.SignAsOwner(network, d.Owner.Signing); keeper != nil {
			r.SignAsKeeper(network, keeper)
		}
		if !t.Closes() {
			r.SignAsProvider(network, s.keys[t.Provider])
		}
		update = append(update, r)
	}
	slices.SortFunc(update, func(a, b ledger.Revision) int { return a.Terms.Deal(network).Compare(b.Terms.Deal(network)) })
	return update
}

// offer asks each storage node of an update to sign, and returns their errors. It shows them the update if told to.
func (s *scene) offer(update ledger.Update, shown bool) (errs []error) {
	d := s.owner.Dealer()
	for _, r := range update {
		request := p2p.SignRequest{Grant: d.Owner.Grant, Terms: r.Terms, OwnerSignature: r.OwnerSignature, Size: must(s.owner.Head(s.Context())).Size}
		if shown {
			request.Update = update
		}
		if !r.Terms.Closes() {
			_, err := p2p.Call(s.Context(), d.Host, r.Terms.Provider, p2p.MethodSign, request)
			errs = append(errs, err)
		}
	}
	return errs
}

func (s *scene) submit(update ledger.Update) error {
	_, err := p2p.Call(s.Context(), s.owner.Dealer().Host, s.time, p2p.MethodSubmit, update)
	return err
}

// wantUnsafe holds the storage nodes and the time node to the rule, each alone.
func (s *scene) wantUnsafe(keeper ed25519.PrivateKey, forgeries map[string]func(*forgery)) {
	s.Helper()
	for name, change := range forgeries {
		update := s.forge(keeper, change)
		for _, err := range append(s.offer(update, true), s.submit(update)) {
			if !errors.Is(err, p2p.Invalid) || !strings.Contains(err.Error(), ledger.RuleSafe.Error()) {
				s.Errorf("%s: %v", name, err)
			}
		}
	}
}

// admit has an update signed and admitted.
func (s *scene) admit(update ledger.Update) {
	s.Helper()
	s.check(errors.Join(append(s.offer(update, true), s.submit(update))...))
	s.await("a slot admits the update", func() bool {
		return must(s.owner.Dealer().Stored(s.Context(), "diary")).Version() >= update[0].Terms.Version.Number
	})
}

func (s *scene) unsafeForAnyone() map[string]func(*forgery) {
	network := s.network.Genesis.ID()
	return map[string]func(*forgery){
		"drop a label":         func(f *forgery) { f.setLabels(0, f.old.Deals[0].Labels[1:]) },
		"shorten a term":       func(f *forgery) { f.terms[0].End -= 2 },
		"close a deal":         func(f *forgery) { f.setLabels(0, nil) },
		"remove the volume":    func(f *forgery) { f.setLabels(0, nil); f.setLabels(1, nil) },
		"move a healthy share": func(f *forgery) { f.move(network, ledger.Cause{}) },
		"invent an outage": func(f *forgery) {
			f.move(network, ledger.Cause{Before: ledger.FirstTally(f.old.Deals[0].ID).Hash, Turn: ledger.Turn{Slot: 1}})
		},
		"give notice for another": func(f *forgery) {
			f.move(network, ledger.Cause{Notice: ledger.GiveNotice(network, f.old.Deals[0].CID, s.keys[f.free])})
		},
		"change the custody": func(f *forgery) {
			for _, t := range f.terms {
				t.Custody.Lock.Until, t.Custody.Mandates = f.old.Head.Size+5, nil
			}
		},
	}
}
