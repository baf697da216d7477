package journal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/volume/bloblog"
	"github.com/storna/storna/internal/volume/root"
	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/internal/volume/stripe/stripetest"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/audit"
)

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func TestAJournalHoldsOnlyForTheVersionThatItBeganFrom(t *testing.T) {
	at := func(version uint64, salt, mark byte) *lookup.Volume {
		v := &lookup.Volume{Volume: &audit.Volume{}, Salt: root.Salt{salt}, Root: &root.Root{}}
		if v.Root.Top.Copies = (stripe.Copies{{Run: stripe.Run{mark}}}); version > 0 {
			v.Newest = &ledger.Deal{Terms: ledger.Terms{Version: ledger.Version{Number: version}}}
		}
		if mark > 0 {
			v.Deals = []*ledger.Deal{v.Newest}
		}
		return v
	}
	for name, test := range map[string]struct {
		from   uint64
		mark   byte
		volume *lookup.Volume
		holds  bool
	}{
		"a first put":              {0, 0, at(0, 0, 0), true},
		"stored anew":              {4, 0, at(4, 2, 0), true},
		"renewed meanwhile":        {4, 8, at(5, 1, 8), true},
		"updated meanwhile":        {4, 8, at(5, 1, 9), false},
		"admitted after all":       {0, 0, at(1, 1, 9), false},
		"expired meanwhile":        {4, 8, at(4, 1, 0), false},
		"a salt that was in force": {4, 0, at(4, 1, 0), false},
		"removed twice meanwhile":  {0, 0, at(4, 2, 0), false},
		"stored anew by elsewhere": {0, 0, at(3, 2, 8), false},
	} {
		if h := (Header{Salt: root.Salt{1}, Version: test.from, Mark: stripe.Run{test.mark}}); h.HoldsFor(test.volume) != test.holds {
			t.Error(name)
		}
	}
}

func sampleHeader() Header {
	return Header{Salt: root.Salt{1}, Data: 1, Holders: make([]ledger.Identity, 2), Version: 4, Mark: stripe.Run{8}}
}

// extend starts the journal, adds that many stripes of 10 bytes, and returns how many lines it had.
func extend(t testing.TB, path string, header Header, stripes int) int {
	j, err := Start(path, header)
	must(t, err)
	defer j.Close(false)
	earlier := len(slices.Collect(j.Earlier()))
	for i := range stripes {
		must(t, j.AddStripe(uint32(earlier+i), &stripe.Stripe{Length: 10}))
	}
	return earlier
}

func TestATornOrDamagedJournalKeepsWhatComesBefore(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	var ends []int
	for _, stripes := range []int{0, 1, 1} {
		extend(t, path, sampleHeader(), stripes)
		info, err := os.Stat(path)
		must(t, err)
		ends = append(ends, int(info.Size()))
	}
	whole, err := os.ReadFile(path)
	must(t, err)
	check := func(data []byte, records int) {
		must(t, os.WriteFile(path, data, 0o600))
		want := max(records-1, 0)
		if header, listed := Read(path); (header != nil) != (records > 0) || listed != uint64(10*want) {
			t.Fatalf("%d intact records read as %v and %d bytes", records, header, listed)
		}
		if before, after := extend(t, path, sampleHeader(), 1), extend(t, path, sampleHeader(), 0); before != want || after != want+1 {
			t.Fatalf("%d intact records gave %d lines, and then %d", records, before, after)
		}
	}
	for at := range whole {
		records, _ := slices.BinarySearch(ends, at+1)
		damaged := slices.Clone(whole)
		damaged[at] ^= 0x41
		check(whole[:at], records)
		check(damaged, records)
	}
	check(slices.Concat(whole[:ends[0]], whole[ends[1]:]), 1)
}

func TestAForeignJournalIsReplaced(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*Header)
		kept   bool
	}{
		"renewed":        {func(h *Header) { h.Version++ }, true},
		"moved":          {func(h *Header) { h.Holders[0][0]++ }, true},
		"another salt":   {func(h *Header) { h.Salt[0]++ }, false},
		"other chunks":   {func(h *Header) { h.Mark[0]++ }, false},
		"another shelf":  {func(h *Header) { h.Shelf[0]++ }, false},
		"another number": {func(h *Header) { h.First++ }, false},
		"more data":      {func(h *Header) { h.Data++ }, false},
		"less parity":    {func(h *Header) { h.Holders = h.Holders[:1] }, false},
	} {
		path, header := filepath.Join(t.TempDir(), "journal"), sampleHeader()
		extend(t, path, header, 1)
		if test.change(&header); (extend(t, path, header, 0) == 1) != test.kept {
			t.Error(name)
		}
	}
}

func record(body []byte) []byte {
	var c chain
	c.next(body)
	return slices.Concat(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body, c[:])
}

func FuzzRead(f *testing.F) {
	for _, h := range []Header{{Format: format, Data: 1, Holders: make([]ledger.Identity, 1)}, {Format: 1, Data: 1, Holders: make([]ledger.Identity, 1)}, {Format: format, Data: 2}} {
		f.Add(codec.Encode(h), []byte("rest"))
	}
	f.Fuzz(func(t *testing.T, header, rest []byte) {
		path := filepath.Join(t.TempDir(), "journal")
		must(t, os.WriteFile(path, append(record(header), rest...), 0o600))
		if h, _ := Read(path); h != nil && (h.Format != format || stripe.CheckLayout(h.Layout().Data, h.Layout().Parity) != nil) {
			t.Fatalf("%+v was accepted", h)
		}
	})
}

// An attempt is a put that has taken up its journal.
type attempt struct {
	*testing.T
	journal *Journal
	store   *stripe.Store
	log     *bloblog.Log
	sender  *stripetest.Sender
	resumed bool
}

func begin(t *testing.T, path string, nodes *stripetest.Nodes, store *stripe.Store) (a attempt) {
	var err error
	a.T, a.store, a.sender = t, store, nodes.NewSender()
	a.log, err = bloblog.Open(store, stripe.Key{})
	must(t, err)
	a.journal, err = Start(path, sampleHeader())
	must(t, err)
	t.Cleanup(func() { a.journal.Close(false) })
	store.Attach(a.sender, a.journal.AddStripe)
	a.log.Placed, a.log.Compression = a.journal.AddBlob, bloblog.Off
	a.resumed, err = a.journal.Resume(t.Context(), store, a.log, func(s *stripe.Stripe) bool { return nodes.Find(s) != nil })
	must(t, err)
	return a
}

func blob(i int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%08d", i), 17_000) }

func (a attempt) add(first, end int) (ids []bloblog.ID) {
	for i := first; i < end; i++ {
		id, err := a.log.Add(a.Context(), false, blob(i))
		must(a, err)
		ids = append(ids, id)
	}
	return ids
}

// cut ends the attempt with all its blobs placed, and its last few stripes not arrived.
func (a attempt) cut(last bloblog.ID, few int) {
	_, err := a.log.Locate(a.Context(), last)
	must(a, err)
	must(a, a.sender.Settle())
	must(a, a.store.Collect())
	a.sender.Cut(few)
}

func (a attempt) finish(nodes *stripetest.Nodes, blobs int) stripe.Top {
	ids := a.add(0, blobs)
	top, err := a.log.Commit(a.Context(), nil)
	must(a, err)
	must(a, nodes.Verify(a.Context(), top))
	for i, id := range ids {
		if data, err := a.log.Get(a.Context(), id); err != nil || !bytes.Equal(data, blob(i)) {
			a.Fatalf("blob %d: %v", i, err)
		}
	}
	return top
}

func TestWhatACutOffAttemptSentIsAdopted(t *testing.T) {
	path, nodes := filepath.Join(t.TempDir(), "journal"), stripetest.New(1, 1, 1)
	a := begin(t, path, nodes, stripe.New(nodes.Code, nodes, ""))
	a.cut(a.add(0, 10)[9], 2)
	b := begin(t, path, nodes, stripe.New(nodes.Code, nodes, ""))
	if count := b.journal.Chunks(nodes.Code).Count(); a.resumed || !b.resumed || count != 10 {
		t.Fatal(a.resumed, b.resumed, count)
	}
	b.finish(nodes, 10)
	// Eight stripes arrived, with seven whole blobs. The other three take four.
	if kept := b.store.Kept(stripe.Once); !slices.Equal(kept, []ledger.Range{{End: 8}, {Start: 11, End: 15}}) {
		t.Error(kept)
	}
	if b.journal.Close(true); !os.IsNotExist(os.Remove(path)) {
		t.Error("a journal that is done stays")
	}
}

func TestRepeatedResumesNeverLetANumberMeanOtherBytes(t *testing.T) {
	path, nodes := filepath.Join(t.TempDir(), "journal"), stripetest.New(1, 1, 1)
	var a attempt
	for round := range 8 {
		a = begin(t, path, nodes, stripe.New(nodes.Code, nodes, ""))
		a.cut(a.add(3*round, 3*round+3)[2], round%4)
	}
	a = begin(t, path, nodes, stripe.New(nodes.Code, nodes, ""))
	var end uint64
	for line := range a.journal.Earlier() {
		if len(line.Stripe) == 0 {
			if line.Address < end {
				t.Fatalf("address %d was used twice", line.Address)
			}
			end = line.Address + uint64(line.Length)
		}
	}
	a.finish(nodes, 24)
}

func TestALostPageDoesNotStopAResume(t *testing.T) {
	path, nodes, ctx := filepath.Join(t.TempDir(), "journal"), stripetest.New(1, 1, 1), t.Context()
	a := begin(t, path, nodes, stripe.New(nodes.Code, nodes, ""))
	must(t, a.store.SkipTo(ctx, 300))
	top := a.finish(nodes, 1)
	a.journal.Close(true)
	all := nodes.All()
	leaf := all[len(all)-4 : len(all)-2] // before the head's two
	leaf[0].Fail(stripetest.ErrGone)
	leaf[1].Fail(stripetest.ErrGone)
	for round := range 2 {
		store, err := stripe.Open(ctx, nodes.Code, nodes, "", top)
		must(t, err)
		a = begin(t, path, nodes, store)
		damage, err := store.Mend(ctx, stripe.Mending{Lacking: nodes.Lacking(), Resend: nodes.Resend})
		must(t, err)
		if must(t, store.Abandon(ctx, damage)); round == 0 {
			a.cut(a.add(0, 3)[2], 0)
		}
	}
	a.finish(nodes, 3)
}
