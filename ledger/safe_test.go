package ledger_test

import (
	"errors"
	"math"
	"testing"

	"github.com/storna/storna/internal/plumbing/quorum"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func missingSince(slot uint64) func(*ledger.Terms) {
	return func(t *ledger.Terms) { t.Cause = ledger.Cause{Turn: ledger.Turn{Slot: slot}} }
}

func ending(slot uint64) func(*ledger.Terms) { return func(t *ledger.Terms) { t.End = slot } }

func TestWhatAKeeperMayDo(t *testing.T) {
	c := idleUntil(entrusted(mandated()), 5)
	kept := func(end uint64, next holdings) ledger.Update { return c.Kept("keeper", "v", end, next) }
	move := kept(100, holdings{"a": nil, "d": share("a")})
	checkUpdates(t, c, map[string]updateCase{
		"renew":                      {kept(200, shares("a", "b")), nil},
		"renew beyond the mandate":   {kept(201, shares("a")), ledger.RuleSafe},
		"shorten":                    {kept(99, shares("a")), ledger.RuleSafe},
		"drop a label":               {kept(100, holdings{"a": sim.Extent("a", 1)}), ledger.RuleSafe},
		"add a label":                {kept(100, holdings{"a": sim.Extent("a", 3)}), ledger.RuleSafe},
		"swap two shares":            {kept(100, holdings{"a": share("b"), "b": share("a")}), ledger.RuleSafe},
		"copy a share":               {kept(100, holdings{"a": share("a"), "d": share("b")}), ledger.RuleSafe},
		"close a deal":               {kept(100, holdings{"a": nil}), ledger.RuleSafe},
		"move after the grace":       {c.Revised(move, "a", missingSince(2)), nil},
		"move within the grace":      {c.Revised(move, "a", missingSince(3)), ledger.RuleSafe},
		"move for an outage to come": {c.Revised(move, "a", missingSince(math.MaxUint64-9)), ledger.RuleSafe},
		"move for no cause":          {c.Revised(move, "a", missingSince(0)), ledger.RuleSafe},
		"move on notice":             {c.Revised(move, "a", c.Notice("a")), nil},
		"move on another's notice":   {c.Revised(move, "a", c.Notice("d")), ledger.RuleSafe},
		"move on a stale notice": {c.Revised(move, "a", func(t *ledger.Terms) {
			t.Cause = ledger.Cause{Notice: ledger.GiveNotice(c.Genesis.ID(), c.Genesis.ID(), sim.Key("a"))}
		}), ledger.RuleSafe},
		"move for a shorter term": {c.Revised(move, "d", ending(99)), ledger.RuleSafe},
		"move to two nodes":       {kept(100, holdings{"a": nil, "d": share("a"), "e": share("a")}), ledger.RuleSafe},
		"move to itself":          {kept(100, holdings{"a": nil, "keeper": share("a")}), ledger.RuleSafe},
	})
	wantRule(t, c.State.CheckSafe(nil), ledger.RuleUpdate)
	admitIdly(c, move)
	checkUpdates(t, c, map[string]updateCase{"renew a share that has moved": {kept(200, holdings{"d": share("a")}), nil}})
}

func TestAKeeperActsOnlyUnderTheMandateInForce(t *testing.T) {
	c := entrusted(ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("keeper"), Until: 1, Grace: 1}}})
	renewal := func() ledger.Update { return c.Kept("keeper", "v", 100, shares("a")) }
	checkUpdates(t, c, map[string]updateCase{"in its last slot, for a term that outlasts it": {renewal(), nil}})
	checkUpdates(t, idleUntil(c, 2), map[string]updateCase{"after it": {renewal(), ledger.RuleSafe}})

	// It still has the custody and the manifest that the owner once signed.
	for name, next := range map[string]ledger.Custody{"dismissed": {}, "after a put": mandated()} {
		c = entrusted(mandated())
		old := renewal()[0].Terms
		admitIdly(c, c.Entrust(c.Update("v", 100, shares("a", "b", "c")), next))
		checkUpdates(t, c, map[string]updateCase{
			name: {c.Revised(renewal(), "", func(t *ledger.Terms) { t.Custody, t.Manifest = old.Custody, old.Manifest }), ledger.RuleSafe},
		})
	}
	c.Quorum = quorum.Quorum{}
	admitIdly(c, c.Entrust(c.Update("v", 100, shares("a", "b", "c")), mandated()))
	checkUpdates(t, c, map[string]updateCase{"with no quorum": {renewal(), ledger.RuleSafe}})
}

func TestAKeeperAndADealThatIsBehind(t *testing.T) {
	c := entrusted(mandated())
	missedPut(c)
	idleUntil(c, 5)
	kept := func(next holdings) ledger.Update { return c.Kept("keeper", "v", 100, next) }
	checkUpdates(t, c, map[string]updateCase{
		"catch it up":    {kept(holdings{"c": share("new")}), nil},
		"replace it":     {kept(holdings{"c": nil, "d": share("new")}), nil},
		"renew it":       {kept(shares("c")), ledger.RuleSafe},
		"go around it":   {kept(holdings{"a": share("a"), "d": share("new")}), ledger.RuleSafe},
		"close it alone": {kept(holdings{"c": nil}), ledger.RuleSafe},
	})
	// Neither b nor c has a share now, so neither stands in for the other.
	admitIdly(c, c.Entrust(c.Update("v", 100, shares("a")), mandated()))
	checkUpdates(t, c, map[string]updateCase{
		"close a deal with no share": {kept(holdings{"c": nil}), ledger.RuleSafe},
		"move another":               {kept(holdings{"a": nil, "d": share("a")}), nil},
	})
}

func TestAKeeperReplacesADealThatRunsOut(t *testing.T) {
	c := entrusted(mandated())
	admitIdly(c, c.Revised(c.Entrust(c.Update("v", 100, shares("a", "b", "c")), mandated()), "c", ending(3)))
	for slot, want := range []error{ledger.RuleSafe, nil} {
		update := c.Kept("keeper", "v", 100, holdings{"a": share("a"), "d": share("c")})
		update = c.Revised(update, "", func(t *ledger.Terms) { t.Version.InForce = uint32(4 - slot) })
		checkUpdates(t, c, map[string]updateCase{"in its last slot, and no sooner": {update, want}})
		admitIdly(c)
	}
}

func TestAKeeperReopensADealWithTheSameNode(t *testing.T) {
	c := idleUntil(entrusted(mandated()), 5)
	onA := func(next holdings) ledger.Update {
		return c.Revised(c.Kept("keeper", "v", 100, next), "d", func(t *ledger.Terms) { t.Provider = sim.ID("a") })
	}
	checkUpdates(t, c, map[string]updateCase{
		"in place of its own":   {onA(holdings{"a": nil, "d": share("a")}), nil},
		"in place of another's": {onA(holdings{"a": nil, "b": nil, "d": share("b"), "e": share("a")}), nil},
	})
	wantRule(t, c.State.CheckSafe(onA(holdings{"d": share("a")})), ledger.RuleSafe)
}

func TestWhatACustodyAsksOfItsOwnUpdate(t *testing.T) {
	c := idleUntil(entrusted(mandated()), 3)
	under := func(custody ledger.Custody, end uint64, next holdings) ledger.Update {
		return c.Entrust(c.Update("v", end, next), custody)
	}
	lock := func(version, since, until uint64) ledger.Custody {
		return ledger.Custody{Lock: ledger.Lock{Version: version, Since: since, Until: until}}
	}
	ended, none := ledger.Custody{Mandates: []ledger.Mandate{{Keeper: sim.ID("b")}}}, holdings{"a": nil, "b": nil, "c": nil}
	checkUpdates(t, c, map[string]updateCase{
		"a node as keeper":           {under(ended, 100, shares("a")), ledger.RuleSafe},
		"a node that leaves as one":  {under(ended, 100, holdings{"b": nil}), nil},
		"a removal":                  {c.Update("v", 0, none), nil},
		"a removal with a keeper":    {under(mandated(), 0, none), ledger.RuleSafe},
		"a lock for the whole term":  {under(lock(2, 1, 100), 100, shares("a")), nil},
		"a lock since this slot":     {under(lock(2, 3, 100), 100, shares("a")), nil},
		"a lock beyond a new term":   {under(lock(2, 1, 100), 99, shares("a")), ledger.RuleSafe},
		"a lock beyond another term": {under(lock(2, 1, 101), 101, shares("a")), ledger.RuleSafe},
		"no lock":                    {under(lock(0, 9, 101), 100, shares("a")), nil},
		"a lock of a later version":  {under(lock(3, 1, 0), 100, shares("a")), ledger.RuleSafe},
		"a lock of an older version": {under(lock(1, 1, 0), 100, shares("a")), ledger.RuleSafe},
		"a lock since a later slot":  {under(lock(2, 4, 0), 100, shares("a")), ledger.RuleSafe},
		"a lock since too early":     {under(lock(2, 0, 0), 100, shares("a")), ledger.RuleSafe},
	})
}

func TestWhatALockLetsIn(t *testing.T) {
	lock := ledger.Lock{Version: 1, Until: ledger.LockGrace + 2}
	custody := mandated()
	custody.Lock = lock
	c := idleUntil(entrusted(custody), lock.Until)
	under := func(lock ledger.Lock, end uint64, next holdings) ledger.Update {
		return c.Revised(c.Entrust(c.Update("v", end, next), ledger.Custody{Lock: lock}), "", func(t *ledger.Terms) {
			if t.Closes() {
				missingSince(2)(t)
			}
		})
	}
	rekeyed := func(t *ledger.Terms) { t.Key = otherKey() }
	replace := holdings{"a": nil, "d": share("a")}
	move, keepersMove := under(lock, 100, replace), c.Kept("keeper", "v", 100, replace)
	checkUpdates(t, c, map[string]updateCase{
		"add labels, and dismiss":   {under(lock, 100, holdings{"a": sim.Extent("a", 3)}), nil},
		"lengthen it":               {under(ledger.Lock{Version: 1, Until: 100}, 200, shares("a")), nil},
		"shorten it":                {under(ledger.Lock{Version: 1, Until: lock.Until - 1}, 100, shares("a")), ledger.RuleSafe},
		"start it anew":             {under(ledger.Lock{Version: 2, Since: 1, Until: 100}, 100, shares("a")), ledger.RuleSafe},
		"move its start":            {under(ledger.Lock{Version: 1, Since: 1, Until: 100}, 100, shares("a")), ledger.RuleSafe},
		"lift it":                   {c.Update("v", 100, shares("a")), ledger.RuleSafe},
		"remove the volume":         {c.Update("v", 0, holdings{"a": nil, "b": nil, "c": nil}), ledger.RuleSafe},
		"drop a label":              {under(lock, 100, holdings{"a": sim.Extent("a", 1)}), ledger.RuleSafe},
		"shorten a term":            {under(lock, 99, shares("a")), ledger.RuleSafe},
		"change a key":              {c.Revised(under(lock, 100, shares("a")), "a", rekeyed), ledger.RuleSafe},
		"add a deal":                {under(lock, 100, shares("a", "d")), ledger.RuleSafe},
		"close a deal":              {under(lock, 100, holdings{"a": nil}), ledger.RuleSafe},
		"move after the grace":      {move, nil},
		"move within the grace":     {c.Revised(move, "a", missingSince(3)), ledger.RuleSafe},
		"move on notice":            {c.Revised(move, "a", c.Notice("a")), nil},
		"move for a shorter term":   {c.Revised(move, "d", ending(99)), ledger.RuleSafe},
		"move under another key":    {c.Revised(move, "d", rekeyed), ledger.RuleSafe},
		"move part of a deal":       {under(lock, 100, holdings{"a": nil, "d": sim.Extent("a", 1)}), ledger.RuleSafe},
		"move two deals":            {under(lock, 100, holdings{"a": nil, "b": nil, "d": share("a"), "e": share("b")}), nil},
		"move two to one node":      {under(lock, 100, holdings{"a": nil, "b": nil, "d": share("a").Union(share("b"))}), ledger.RuleSafe},
		"a keeper's move":           {keepersMove, nil},
		"a keeper's shorter grace":  {c.Revised(keepersMove, "a", missingSince(3)), ledger.RuleSafe},
		"a keeper beyond its terms": {c.Kept("keeper", "v", 201, shares("a")), ledger.RuleSafe},
	})
	owners, keepers := &move[0].Terms, &keepersMove[0].Terms
	if !c.State.Guarded(owners) {
		t.Error("the lock's last slot is not guarded")
	}
	if admitIdly(c); c.State.Guarded(owners) || !c.State.Guarded(keepers) {
		t.Error("after the lock, only a keeper's terms are guarded")
	}
	checkUpdates(t, c, map[string]updateCase{
		"drop a label afterwards": {c.Update("v", 100, holdings{"a": sim.Extent("a", 1)}), nil},
		"go on from its start":    {under(ledger.Lock{Version: 1, Until: 100}, 100, shares("a")), nil},
	})
}

// A node that gives notice in every slot could otherwise bury the volume in ended deals.
func TestSharesMoveOnlySoOften(t *testing.T) {
	custody := mandated()
	custody.Lock = ledger.Lock{Version: 1, Until: 2}
	c, id := entrusted(custody), sim.Volume("v")
	history := c.State.Volume(id)
	history.Moves += ledger.MaxMoves - 1
	c.State = c.State.WithHistory(nil, map[ledger.VolumeID]ledger.VolumeHistory{id: history})
	moves := func(from, to string) (keepers, owners ledger.Update) {
		next := holdings{from: nil, to: share(from)}
		return c.Revised(c.Kept("keeper", "v", 100, next), from, c.Notice(from)), c.Revised(c.Entrust(c.Update("v", 100, next), custody), from, c.Notice(from))
	}
	last, _ := moves("a", "d")
	admitIdly(c, last)
	keepers, owners := moves("b", "e")
	checkUpdates(t, c, map[string]updateCase{
		"by a keeper":  {keepers, ledger.RuleLimit},
		"under a lock": {owners, ledger.RuleLimit},
		"a renewal":    {c.Kept("keeper", "v", 200, shares("b")), nil},
	})
	checkUpdates(t, idleUntil(c, 3), map[string]updateCase{"by a keeper, after the lock": {keepers, ledger.RuleLimit}, "by the owner": {owners, nil}})
}

func TestASlotClosesADealOnlyForAnOutageThatLasts(t *testing.T) {
	c := entrusted(mandated())
	c.Run(3, "a", "b")
	c.Run(3, "b")
	replay := ledger.NewReplay(c.Genesis)
	for i := range c.Slots {
		if err := replay.Next(&c.Slots[i]); err != nil {
			t.Fatal(err)
		}
	}
	move := func(node string, change func(*ledger.Terms)) ledger.Update {
		return c.Revised(c.Kept("keeper", "v", 100, holdings{node: nil, "d": share(node)}), node, change)
	}
	recovery := func(t *ledger.Terms) {
		t.Cause = ledger.Cause{Before: ledger.Tally{Hash: t.Cause.Before}.After(t.Cause.Turn).Hash, Turn: ledger.Turn{Slot: 4, TimeMS: c.Slots[3].Outline.Header.TimeMS}}
	}
	contents := c.Contents()
	for name, test := range map[string]updateCase{
		"it lasts":          {move("b", func(*ledger.Terms) {}), nil},
		"a notice":          {move("c", c.Notice("c")), nil},
		"it has ended":      {move("a", func(*ledger.Terms) {}), ledger.RuleSafe},
		"the turn that did": {move("a", recovery), ledger.RuleSafe},
		"it is made up":     {move("c", missingSince(1)), ledger.RuleSafe},
		"it is another's":   {move("c", func(t *ledger.Terms) { t.Cause = c.Outage(c.Deal("v", "b").ID) }), ledger.RuleSafe},
		"it is misdated":    {move("b", func(t *ledger.Terms) { t.Cause.Turn.Slot++ }), ledger.RuleSafe},
	} {
		contents.Updates = []ledger.Update{test.update}
		slot, fork := c.State.Seal(contents), *replay
		if _, err := c.State.Next(&slot.Outline); err != nil {
			t.Fatalf("%s: the outline alone shows it: %v", name, err)
		}
		if err := fork.Next(slot); !errors.Is(err, test.want) {
			t.Errorf("%s: %v", name, err)
		}
	}
}
