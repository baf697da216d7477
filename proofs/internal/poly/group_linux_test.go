package poly

import (
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
	"golang.org/x/sys/unix"

	"github.com/storna/storna/internal/plumbing/must"
)

// Each chunk touches a page that cannot be read, so a load past either end would fault.
func TestLoopsReadOnlyTheChunk(t *testing.T) {
	page := os.Getpagesize()
	memory := must.Get(unix.Mmap(-1, 0, ChunkSize+2*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE))
	defer func() { _ = unix.Munmap(memory) }()
	room := memory[page:][:ChunkSize]
	if err := unix.Mprotect(room, unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	evaluator := NewEvaluator(PowersOf(new(fr.NewElement(3))))
	var first, last Blender
	for _, chunk := range everyLengthClass() {
		want := must.Get(evaluator.Evaluate(chunk))
		for blender, placed := range map[*Blender][]byte{&first: room[:len(chunk)], &last: room[ChunkSize-len(chunk):]} {
			copy(placed, chunk)
			got, err := evaluator.Evaluate(placed)
			if err = errors.Join(err, blender.Add(placed, largestWeight())); got != want || err != nil {
				t.Fatalf("the value of %d bytes depends on their place (%v)", len(chunk), err)
			}
		}
	}
	if !slices.Equal(first.Blend().Terms, last.Blend().Terms) {
		t.Error("the blend depends on the chunks' places")
	}
}
