package p2p

import (
	"context"
	"errors"
	"testing"

	"github.com/storna/storna/internal/plumbing/must"
	"github.com/storna/storna/ledger"
)

func uploads(t *testing.T) (server, caller *Host, commits chan int) {
	server, caller = pair(t, loopbackTCP)
	commits = make(chan int, 4)
	server.HandleUploads(func(context.Context, ledger.Identity, Access) (Intake, error) {
		return &countingIntake{commits: commits}, nil
	})
	return server, caller, commits
}

func sendChunks(t *testing.T, from, to *Host, access Access) *Upload {
	upload := must.Get(from.Upload(t.Context(), to.ID(), access))
	for range ReceiptEvery {
		if err := upload.Send(Chunk{Data: []byte{1}}); err != nil {
			t.Fatal(err)
		}
	}
	if err := upload.AwaitTaken(ReceiptEvery); err != nil {
		t.Fatal(err)
	}
	return upload
}

func TestSettlingCommitsOnlyTheCallersUploadsToThatShelf(t *testing.T) {
	server, caller, commits := uploads(t)
	stranger := newTestHost(t, "", "", server.Addresses()...)
	cut := sendChunks(t, caller, server, Access{})
	others := []*Upload{sendChunks(t, stranger, server, Access{}), sendChunks(t, caller, server, Access{Shelf: Shelf{Kind: Segments}})}
	if err := caller.SettleUploads(t.Context(), server.ID(), Shelf{}); err != nil || len(commits) != 1 || <-commits != ReceiptEvery {
		t.Fatalf("%d commits, %v", len(commits), err)
	}
	if err := cut.Finish(); !errors.Is(err, ErrInterrupted) {
		t.Errorf("the upload that was ended: %v", err)
	}
	if err := errors.Join(others[0].Finish(), others[1].Finish()); err != nil {
		t.Error(err)
	}
}
