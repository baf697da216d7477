package stripetest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/storna/storna/internal/volume/stripe"
	"github.com/storna/storna/proofs/por"
)

// A Sender is one upload. Like the real one, it seals a window only while the next fills.
type Sender struct {
	nodes *Nodes
	lanes [stripe.Lanes]struct {
		run  stripe.Run
		next uint32
	}
	queue    []queued
	unsynced []*Held
	sealed   uint64
}

type queued struct {
	stripe *stripe.Stripe
	lane   stripe.Lane
	pieces [][]byte
}

// NewSender starts an upload.
func (n *Nodes) NewSender() *Sender {
	s := &Sender{nodes: n}
	for lane := range s.lanes {
		binary.BigEndian.PutUint64(s.lanes[lane].run[:], n.random.Uint64())
	}
	return s
}

// Send implements stripe.Sender.
func (s *Sender) Send(to *stripe.Stripe, lane stripe.Lane, pieces [][]byte) error {
	if len(to.Offsets) > 0 {
		return errors.New("a stripe was sent under labels that it had already")
	}
	if s.queue = append(s.queue, queued{to, lane, pieces}); len(s.queue) < 2*s.nodes.Window {
		return nil
	}
	return s.seal(s.nodes.Window)
}

func (s *Sender) seal(count int) error {
	n, window := s.nodes, s.queue[:count]
	s.queue = s.queue[count:]
	for lane := range stripe.Lanes {
		s.label(lane, slices.DeleteFunc(slices.Clone(window), func(q queued) bool { return q.lane != lane }))
	}
	for _, q := range window {
		q.stripe.Tags = make([]byte, n.Code.Columns()*por.TagSize)
		held := &Held{Stripe: *q.stripe, Lane: q.lane, Serial: n.sent, Bytes: slices.Concat(q.pieces...)}
		if err := n.Code.Check(q.stripe); err != nil || len(held.Bytes) != int(held.Length) {
			return errors.Join(fmt.Errorf("a stripe of %d bytes was sent with %d", held.Length, len(held.Bytes)), err)
		}
		for column := range n.Code.Columns() {
			label := held.Label(column)
			if n.used[label] {
				return errors.New("a label was used twice")
			}
			n.used[label], held.labels = true, append(held.labels, label)
		}
		s.unsynced, s.sealed, n.sent = append(s.unsynced, held), s.sealed+1, n.sent+1
	}
	return nil
}

func (s *Sender) label(lane stripe.Lane, window []queued) {
	at, n := &s.lanes[lane], s.nodes
	for column := 0; column == 0 || n.Shuffles && column < n.Code.Columns(); column++ {
		if n.Shuffles {
			n.random.Shuffle(len(window), func(i, j int) { window[i], window[j] = window[j], window[i] })
		}
		for i, q := range window {
			q.stripe.Run, q.stripe.Offsets = at.run, append(q.stripe.Offsets, at.next+uint32(i))
		}
	}
	at.next += uint32(len(window))
}

// Sealed implements stripe.Sender.
func (s *Sender) Sealed() uint64 { return s.sealed }

// Settle implements stripe.Sender.
func (s *Sender) Settle() error { return s.seal(len(s.queue)) }

// Sync implements stripe.Sender.
func (s *Sender) Sync() error {
	err := s.Settle()
	s.Cut(0)
	return err
}

// Cut lets what is sealed arrive, but for the last few stripes, as when an upload is cut off.
func (s *Sender) Cut(few int) {
	s.nodes.mu.Lock()
	defer s.nodes.mu.Unlock()
	for _, held := range s.unsynced[:max(len(s.unsynced)-few, 0)] {
		s.nodes.held[keyOf(&held.Stripe)] = held
	}
	s.unsynced = nil
}
