package node

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/parallel"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
	"github.com/storna/storna/p2p"
)

// A RosterChange is what the admin can do to the time nodes.
type RosterChange string

// The changes.
const (
	AddTimeNode    RosterChange = "add-time-node"
	RemoveTimeNode RosterChange = "remove-time-node"
	// Handover makes one node the only time node, without the old ones' consent.
	Handover RosterChange = "handover"
)

// AdminOptions adjusts what the admin does.
type AdminOptions struct {
	// KeyFile is the admin's key, if it is not in the home.
	KeyFile string
	// Force hands over although most time nodes still answer, which can fork the ledger.
	// It upgrades although a time node does not answer, and retunes to work that outlasts the period.
	Force  bool
	Notify func(message string)
}

// ChangeRoster changes who keeps the ledger, and returns the first head seen
// that shows it. node is a peer ID, or an address that ends in one.
func (h *Home) ChangeRoster(ctx context.Context, change RosterChange, node string, options AdminOptions) (*ledger.Head, error) {
	var target ledger.Identity
	if err := target.UnmarshalText([]byte(node[strings.LastIndex(node, "/")+1:])); err != nil {
		return nil, fault.Input(err)
	}
	a, head, err := h.asAdmin(ctx, node, options)
	if err != nil {
		return nil, err
	}
	defer a.host.Close()
	a.change, a.target = change, target
	roster, err := a.draft(ctx, head)
	if err != nil {
		return nil, err
	}
	roster.Sign(a.genesis.ID(), a.key)
	return a.admit(ctx, head, roster)
}

// asAdmin joins the network, through node too if that is an address. The caller closes the admin's host.
func (h *Home) asAdmin(ctx context.Context, node string, options AdminOptions) (a *admin, head *ledger.Head, err error) {
	a = &admin{genesis: h.Network.Genesis, options: options}
	if options.KeyFile == "" && !h.has(AdminKeyFile) {
		return nil, nil, fault.Inputf("%s has no admin key; use the founder's home, or pass --admin-key FILE", h.Dir)
	}
	if a.key, err = loadKey(cmp.Or(options.KeyFile, h.Path(AdminKeyFile)), adminKeyFile); err != nil {
		return nil, nil, err
	}
	if ledger.IdentityOf(a.key) != a.genesis.Admin {
		return nil, nil, fault.Inputf("that is not the admin key of network %q", a.genesis.Name)
	}
	network := h.reachableNetwork()
	if strings.Contains(node, "/") {
		network.Bootstrap = append([]string{node}, network.Bootstrap...)
	}
	if a.host, err = p2p.NewHost(p2p.Config{Network: network, PeersFile: h.Path(peersFile)}); err != nil {
		return nil, nil, fault.Input(err)
	}
	if err = a.host.Join(ctx); err == nil {
		// A handover must start from the longest copy there is.
		a.host.Find(ctx, p2p.RoleTime, p2p.RoleMirror, p2p.RoleStorage)
		head, err = a.head(ctx)
	}
	if err != nil {
		_ = a.host.Close() // err comes first
	}
	return a, head, err
}

type admin struct {
	genesis *ledger.Genesis
	host    *p2p.Host
	key     ed25519.PrivateKey
	change  RosterChange
	target  ledger.Identity
	options AdminOptions
}

func (a *admin) notify(format string, args ...any) {
	if a.options.Notify != nil {
		a.options.Notify(fmt.Sprintf(format, args...))
	}
}

func (a *admin) head(ctx context.Context) (*ledger.Head, error) {
	var peers []audit.Peer
	for _, peer := range a.host.Peers() {
		peers = append(peers, a.host.Remote(peer.ID))
	}
	reader, err := audit.NewReader(ctx, a.genesis, peers)
	if err != nil {
		return nil, err
	}
	return reader.Head(), nil
}

func (a *admin) draft(ctx context.Context, head *ledger.Head) (*ledger.Roster, error) {
	roster := &ledger.Roster{Previous: a.genesis.LastRoster(head.Tip.Rosters), Slot: head.Size + 20}
	switch member := slices.Contains(head.Members, a.target); {
	case a.change == Handover:
		return roster, a.draftHandover(ctx, head, roster)
	case a.change == AddTimeNode && member:
		return nil, fault.Inputf("%s is a time node already", a.target)
	case a.change == AddTimeNode && len(head.Members) == ledger.MaxTimeNodes:
		return nil, fault.Inputf("a ledger has at most %d time nodes; remove one first", ledger.MaxTimeNodes)
	case a.change == AddTimeNode:
		roster.Members = slices.SortedFunc(slices.Values(append(slices.Clone(head.Members), a.target)), ledger.Identity.Compare)
	case !member:
		return nil, fault.Inputf("%s is not a time node; `stornad ledger show` lists them", a.target)
	case len(head.Members) == 1:
		return nil, fault.Inputf("%s is the only time node; add its successor first", a.target)
	default:
		roster.Members = slices.DeleteFunc(slices.Clone(head.Members), func(id ledger.Identity) bool { return id == a.target })
	}
	return roster, nil
}

func (a *admin) position(ctx context.Context, node ledger.Identity) (p2p.Position, error) {
	return p2p.Call(ctx, a.host, node, p2p.MethodPosition, p2p.None{})
}

func (a *admin) draftHandover(ctx context.Context, head *ledger.Head, roster *ledger.Roster) error {
	errs := parallel.Try(len(head.Members), len(head.Members), func(i int) error {
		_, err := a.position(ctx, head.Members[i])
		return err
	})
	if running := len(slices.DeleteFunc(errs, func(err error) bool { return err != nil })); running > len(head.Members)/2 && !a.options.Force {
		return fault.Inputf("%d of the %d time nodes still answer, so a handover could fork the ledger; use add-time-node and remove-time-node, or stop them",
			running, len(head.Members))
	}
	for deadline := time.Now().Add(time.Minute); ; {
		position, err := a.position(ctx, a.target)
		if err != nil {
			return fault.Inputf("%s is not running as a time node; start it with `stornad run --role time`, on a mirror's home for example", a.target)
		}
		if position.Ledger.Size > head.Size || position.Ledger == head.Commitment {
			roster.Handover, roster.Members, roster.Slot, roster.Root = true, []ledger.Identity{a.target}, position.Ledger.Size, position.Ledger.Root
			return nil
		}
		if time.Now().After(deadline) || !latest.Sleep(ctx, 250*time.Millisecond) {
			return fmt.Errorf("%s has %d of the ledger's %d slots; let it catch up, then run this again", a.target, position.Ledger.Size, head.Size)
		}
	}
}

// admit sends the roster until the ledger shows it.
func (a *admin) admit(ctx context.Context, head *ledger.Head, roster *ledger.Roster) (*ledger.Head, error) {
	recipients, epoch, period := head.Members, len(head.Tip.Rosters), a.genesis.Period()
	if roster.Handover {
		recipients = roster.Members
	}
	a.notify("waiting for a slot to admit the change")
	for deadline := time.Now().Add(max(5*period, 30*time.Second)); ; {
		errs := parallel.Try(len(recipients), len(recipients), func(i int) error {
			_, err := p2p.Call(ctx, a.host, recipients[i], p2p.MethodRoster, *roster)
			return err
		})
		if !latest.Sleep(ctx, min(period/4, 2*time.Second)) {
			return nil, ctx.Err()
		}
		if next, err := a.head(ctx); err == nil && len(next.Tip.Rosters) > epoch {
			if next.Tip.Rosters[epoch].CID() != roster.CID() {
				return nil, errors.New("another change of time nodes was admitted first; run this again")
			}
			return next, nil
		}
		denied := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, p2p.Denied) })
		if !slices.Contains(errs, nil) && denied >= 0 {
			return nil, fault.Input(errs[denied])
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("no slot has admitted the change: %w", cmp.Or(parallel.First(errs), errors.New("the ledger is not moving")))
		}
	}
}
