package audit

import (
	"bytes"
	"compress/flate"
	"errors"
	"reflect"
	"slices"
	"testing"

	"github.com/storna/storna/internal/plumbing/codec"
	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
	"github.com/storna/storna/ledger/internal/chronicle"
	sim "github.com/storna/storna/ledger/ledgertest"
)

func FuzzTalliedCertificate(f *testing.F) {
	l := upgradedTale()
	for _, changes := range [][]func(*Options){{quickly}, {quickly, between(2, 5)}, {samples(1), between(8, 10)}} {
		report := must.Get(l.audit(l, append(changes, certified)...))
		f.Add(codec.Encode(decoded(report.Certificate)), report.Quick)
	}
	kept := l.fork()
	kept.Quorum = twoOfTwo
	kept.Admit(kept.Entrust(kept.Update("kept", 99, shares("x", "y")), mandated()))
	kept.Run(2, "x")
	kept.Admit(kept.Kept("keeper", "kept", 99, holdings{"x": nil, "z": sim.Extent("x", 1)}))
	kept.receipt = kept.Receipt("kept")
	f.Add(codec.Encode(decoded(must.Get(kept.audit(kept, samples(1), certified)).Certificate)), false)
	f.Fuzz(func(t *testing.T, body []byte, quick bool) {
		made, err := codec.Decode[certificate](body)
		if err != nil {
			return
		}
		if !bytes.Equal(codec.Encode(made), body) {
			t.Fatal("it encodes differently")
		}
		report, err := made.verify(l.Genesis, len(body), made.Subject.random(), kept.Now(), options(samples(1), func(o *Options) { o.Quick = quick }))
		if err != nil || report.ID != l.receipt.Volume {
			return
		}
		wantTaleOutages(t, report, made.Subject.Span)
		if report.Quick != quick {
			t.Fatal("it is taken for the other kind")
		}
	})
}

// FuzzFinding replaces the first finding on one topic. Whatever is accepted must change nothing.
func FuzzFinding(f *testing.F) {
	// An audit asks for a list of updates only of a volume with no anchors, and never for the state alone.
	consult := func(topic chronicle.Topic, edit func(*ledger.Openings)) (any, error) {
		l, edited := upgradedTale(), false
		if topic == chronicle.TopicUpdates {
			l = unanchoredTale()
		}
		peer := liar{Chain: l.Chain, openings: func(query ledger.Query, openings *ledger.Openings) {
			if topicOf(query) == topic && !edited {
				edit(openings)
				edited = true
			}
		}}
		if topic == chronicle.TopicState {
			_, anchor, err := l.anchor(peer)
			return anchor, err
		}
		return l.audit(peer, samples(1), between(2, 10))
	}
	truths := map[chronicle.Topic]any{}
	for topic := chronicle.TopicState; topic <= chronicle.TopicTrail; topic++ {
		truths[topic] = must.Get(consult(topic, func(o *ledger.Openings) { f.Add(uint8(topic), o.Finding) }))
	}
	f.Fuzz(func(t *testing.T, number uint8, finding []byte) {
		topic := chronicle.Topic(number)
		if truths[topic] == nil {
			return
		}
		got, err := consult(topic, func(o *ledger.Openings) { o.Finding = finding })
		if err == nil && !reflect.DeepEqual(got, truths[topic]) || err != nil && !errors.As(err, new(ledger.Rule)) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func FuzzInflate(f *testing.F) {
	for _, level := range []int{flate.NoCompression, flate.HuffmanOnly, flate.DefaultCompression} {
		f.Add(deflate(codec.Encode(padded(100, 100)), level))
	}
	f.Add(deflate(codec.Encode(padded(0, 50_000)), flate.DefaultCompression))
	f.Fuzz(func(t *testing.T, stream []byte) {
		file := deflatedFile.Encode(stream)
		made, size, err := decodeCertificate(file)
		if err != nil {
			return
		}
		if size != len(codec.Encode(made)) || size > maxInflation*len(file) {
			t.Fatalf("a file of %d bytes holds %d", len(file), size)
		}
		if _, _, err := decodeCertificate(deflatedFile.Encode(append(slices.Clone(stream), 0))); err == nil {
			t.Fatal("a byte may follow it")
		}
	})
}
