package p2p

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/gologshim"
	"github.com/multiformats/go-multiaddr"
	"go.uber.org/goleak"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/ledger"
	sim "github.com/storna/storna/ledger/ledgertest"
	"github.com/storna/storna/proofs/por"
)

func TestMain(m *testing.M) {
	os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	gologshim.SetDefaultHandler(slog.DiscardHandler)
	goleak.VerifyTestMain(m)
}

func newTestHost(t *testing.T, role Role, listen string, bootstrap ...string) *Host {
	config := Config{Network: &Network{Genesis: sim.NewGenesis(), Bootstrap: bootstrap}, Role: role}
	if role != "" {
		config.Listen = []string{listen}
	}
	h, err := NewHost(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { h.Close() })
	return h
}

const loopbackTCP = "/ip4/127.0.0.1/tcp/0"

func pair(t *testing.T, listen string) (server, caller *Host) {
	server = newTestHost(t, RoleMirror, listen)
	return server, newTestHost(t, "", "", server.Addresses()...)
}

var echo = Method[[]byte, []byte]{Name: "echo", MaxRequest: 4 << 20, MaxReply: 4 << 20, Timeout: time.Minute, PerPeer: 2, Total: 3, PerSecond: 1000}

func TestRequestsOverBothTransports(t *testing.T) {
	for _, listen := range []string{loopbackTCP, "/ip4/127.0.0.1/udp/0/quic-v1"} {
		server, caller := pair(t, listen)
		small := echo
		small.MaxRequest = 100
		Handle(server, small, func(_ context.Context, from ledger.Identity, request []byte) ([]byte, error) {
			if len(request) == 0 {
				return nil, Full.Errorf("\x1b[2J%s", strings.Repeat("é", maxReason))
			}
			return append(request, from[:]...), nil
		})
		id := caller.ID()
		if reply, err := Call(t.Context(), caller, server.ID(), echo, []byte("hi")); err != nil || string(reply) != "hi"+string(id[:]) {
			t.Fatalf("%s: %q, %v", listen, reply, err)
		}
		if _, err := Call(t.Context(), caller, server.ID(), echo, nil); !errors.Is(err, Full) || !strings.HasPrefix(err.Error(), `\x1b[2Jé`) {
			t.Errorf("%s: a refusal: %.40v", listen, err)
		}
		if _, err := Call(t.Context(), caller, server.ID(), echo, make([]byte, 200)); !errors.Is(err, Invalid) {
			t.Errorf("%s: a large request: %v", listen, err)
		}
		small.MaxReply = 10
		if _, err := Call(t.Context(), caller, server.ID(), small, []byte("hi")); !errors.Is(err, Invalid) {
			t.Errorf("%s: a large reply: %v", listen, err)
		}
	}
}

func TestARefusalReachesAPeerThatIsStillWriting(t *testing.T) {
	server, caller := pair(t, loopbackTCP)
	HandleFor(server, echo, func(ledger.Identity) error { return Denied.Errorf("no") }, nil)
	if _, err := Call(t.Context(), caller, server.ID(), echo, make([]byte, 3<<20)); !errors.Is(err, Denied) {
		t.Fatal(err)
	}
}

func TestASilentPeerMeetsTheDeadline(t *testing.T) {
	server, caller := pair(t, loopbackTCP)
	Handle(server, echo, func(ctx context.Context, _ ledger.Identity, _ []byte) ([]byte, error) { <-ctx.Done(); return nil, nil })
	brief := echo
	brief.Timeout = 300 * time.Millisecond
	if _, err := Call(t.Context(), caller, server.ID(), brief, nil); err == nil {
		t.Fatal("a reply came")
	}
}

func TestTheGate(t *testing.T) {
	a, b := sim.ID("a"), sim.ID("b")
	g := &gate{perPeer: 2, total: 3, perSecond: 1000, peers: map[ledger.Identity]*visitor{}}
	if got := [...]bool{g.enter(a), g.enter(a), g.enter(a), g.enter(b), g.enter(b)}; got != [...]bool{true, true, false, true, false} {
		t.Fatal("the limits per peer and in total do not hold")
	}
	g = &gate{perPeer: 999, total: 999, perSecond: 1, peers: map[ledger.Identity]*visitor{}}
	entered := 0
	for range 500 {
		if g.enter(a) {
			entered++
		}
	}
	if entered > 100 || !g.enter(b) {
		t.Fatalf("at one a second, %d entered at once", entered)
	}
}

type countingIntake struct {
	added   int
	commits chan int
}

func (c *countingIntake) Add(Chunk) error { c.added++; return nil }

func (c *countingIntake) Commit() error { c.commits <- c.added; return nil }

func TestUploadsAreBounded(t *testing.T) {
	server, caller := pair(t, loopbackTCP)
	commits := make(chan int, 1)
	server.HandleUploads(func(context.Context, ledger.Identity, Access) (Intake, error) {
		return &countingIntake{commits: commits}, nil
	})
	for name, test := range map[string]struct{ count, size, taken int }{
		"too many":  {MaxUploadChunks + 2000, por.ChunkSize / 8, MaxUploadChunks},
		"too large": {1, por.ChunkSize + 1, 0},
	} {
		upload, err := caller.Upload(t.Context(), server.ID(), Access{})
		for i := 0; i < test.count && err == nil; i++ {
			err = upload.Send(Chunk{Data: make([]byte, test.size)})
		}
		if err == nil {
			err = upload.Finish()
		}
		if taken := <-commits; !errors.Is(err, Invalid) || taken != test.taken {
			t.Errorf("%s: %d taken, %v", name, taken, err)
		}
	}
}

func TestALocalHostDialsOnlyLoopback(t *testing.T) {
	_, caller := pair(t, loopbackTCP)
	if !caller.local || (loopbackGater{}).InterceptAddrDial("", multiaddr.StringCast("/ip4/192.0.2.1/tcp/1")) {
		t.Fatal("it would dial out")
	}
}

func TestDialBackGoesOnlyToTheAskersOwnAddress(t *testing.T) {
	helper, asker := newTestHost(t, RoleMirror, loopbackTCP), newTestHost(t, RoleMirror, "/ip4/127.0.0.2/tcp/0")
	Handle(helper, methodDialBack, helper.dialBack)
	asker.libp2p.Peerstore().AddAddrs(helper.libp2p.ID(), helper.libp2p.Addrs(), time.Hour)
	// The asker listens on 127.0.0.2, but its request comes from 127.0.0.1.
	reply, err := Call(t.Context(), asker, helper.ID(), methodDialBack, [][]byte{asker.libp2p.Addrs()[0].Bytes()})
	if err != nil || reply.Reached || reply.SeenAs != "127.0.0.1" {
		t.Fatalf("%+v, %v", reply, err)
	}
}

func TestGossipCarriesOnlySignedHeads(t *testing.T) {
	receiver := newTestHost(t, RoleMirror, loopbackTCP)
	sender := newTestHost(t, RoleTime, loopbackTCP, receiver.Addresses()...)
	var mu sync.Mutex
	var heard []uint64
	_, err := receiver.JoinGossip(func(head *ledger.Head, _ ledger.Identity) bool {
		mu.Lock()
		defer mu.Unlock()
		heard = append(heard, head.Size)
		return true
	})
	gossip, joinErr := sender.JoinGossip(func(*ledger.Head, ledger.Identity) bool { return true })
	if err := errors.Join(err, joinErr, sender.Connect(t.Context(), receiver.ID())); err != nil {
		t.Fatal(err)
	}
	chain := sim.New(sim.NewGenesis())
	forged := *chain.Head()
	forged.Tip.Note = bytes.Replace(forged.Tip.Note, []byte("\n0\n"), []byte("\n7\n"), 1)
	if gossip.Publish(t.Context(), &forged) == nil || gossip.topic.Publish(t.Context(), []byte("junk")) == nil {
		t.Error("the validator let an invalid head through")
	}
	for arrived := false; !arrived; latest.Sleep(t.Context(), 20*time.Millisecond) {
		if chain.Run(1); gossip.Publish(t.Context(), chain.Head()) != nil || chain.State.Size() > 1000 {
			t.Fatal("no head arrived")
		}
		mu.Lock()
		arrived = len(heard) > 0
		mu.Unlock()
	}
}

func TestBadNetworkFiles(t *testing.T) {
	good := string((&Network{Genesis: sim.NewGenesis(), Bootstrap: []string{}}).Encode())
	for want, file := range map[string]string{
		"does not match its id": strings.Replace(good, `"work_leaves": 12`, `"work_leaves": 1`, 1),
		"period must be":        strings.Replace(good, `"period_ms": 300000`, `"period_ms": 0`, 1),
		"upgrade stornad":       strings.Replace(good, `"format": 2`, `"format": 3`, 1),
		"is not an address":     strings.Replace(good, `"bootstrap": []`, `"bootstrap": ["10.0.0.1:4737"]`, 1),
		"has no genesis":        `{"stornad": "network", "version": 1}`,
	} {
		if _, err := ParseNetwork([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzNetwork(f *testing.F) {
	f.Add((&Network{Genesis: sim.NewGenesis(), Bootstrap: []string{"/ip4/127.0.0.1/tcp/1/p2p/" + sim.ID("a").String()}}).Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if network, err := ParseNetwork(data); err == nil {
			if again, err := ParseNetwork(network.Encode()); err != nil || !bytes.Equal(again.Encode(), network.Encode()) {
				t.Fatal("it does not survive encoding:", err)
			}
		}
	})
}

// A tape is a stream that plays back bytes.
type tape struct {
	network.Stream
	Reader *bytes.Reader
}

func (t tape) Read(p []byte) (int, error) { return t.Reader.Read(p) }

func (tape) SetReadDeadline(time.Time) error { return nil }

func FuzzFrames(f *testing.F) {
	body := codec.Encode(Answers{Slot: 7, Answers: []Answer{{Proof: []byte("proof")}}})
	f.Add(append(binary.BigEndian.AppendUint32([]byte{frameValue}, uint32(len(body))), body...))
	f.Add([]byte{frameRefusal, 0, 0, 0, 4, 0x82, 1, 0x61, 'x'})
	f.Add([]byte{frameValue, 0xff, 0xff, 0xff, 0xff})
	f.Add(append(make([]byte, chunkHeader-1), 1, 'x'))
	f.Fuzz(func(t *testing.T, data []byte) {
		play := func() *stream {
			return &stream{raw: tape{Reader: bytes.NewReader(data)}, host: &Host{}, timeout: time.Minute, progress: progress{moved: func() uint64 { return 0 }}}
		}
		if value, err := receive[Answers](play(), 1024); err == nil && !bytes.HasPrefix(data[frameHeader:], codec.Encode(value)) {
			t.Fatal("it encodes differently")
		}
		var intake countingIntake
		if _, _ = receiveChunks(play(), &intake, func(receipt) error { return nil }); intake.added*chunkHeader > len(data) {
			t.Fatal("chunks came from nowhere")
		}
	})
}

func TestLargeAnswersFitTheirRequest(t *testing.T) {
	for size, want := range map[int]int{por.ProofSize: MaxAnswers, 24_000: 2} {
		batch := FirstAnswers(slices.Repeat([]Answer{{Proof: make([]byte, size)}}, 300))
		if len(batch) != want || len(codec.Encode(Answers{Slot: 1 << 44, Answers: batch})) > MethodAnswer.MaxRequest {
			t.Errorf("%d answers of %d bytes", len(batch), size)
		}
	}
}
