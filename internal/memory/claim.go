package memory

import (
	"context"
	"os"
	"slices"
	"time"

	"github.com/gofrs/flock"

	"github.com/storna/storna/proofs/tree"
)

// Claim waits for the sole right, within this home, to change a volume. It calls waiting first if another command has it.
func (m Memory) Claim(ctx context.Context, alias tree.Hash, waiting func()) (release func(), err error) {
	lock := flock.New(m.Path(alias, "lock"))
	held, err := lock.TryLock()
	if err == nil && !held {
		waiting()
		_, err = lock.TryLockContext(ctx, 100*time.Millisecond)
	}
	return func() { _ = lock.Close() }, err
}

// Claimed reports whether a command of this home is changing a volume.
func (m Memory) Claimed(alias tree.Hash) bool {
	lock := flock.New(m.Path(alias, "lock"))
	defer lock.Close()
	free, err := lock.TryLock()
	return err == nil && !free
}

// Running lists the volumes that commands of this home are changing, new volumes included.
func (m Memory) Running() []tree.Hash {
	return slices.DeleteFunc(m.aliasesWith("lock"), func(alias tree.Hash) bool { return !m.Claimed(alias) })
}

// LatelyFailed lists the volumes whose put from this home wrote its journal within the last hour, and has ended without
// finishing. An older journal says too little: another home may have begun a put of that volume since.
func (m Memory) LatelyFailed() []tree.Hash {
	return slices.DeleteFunc(m.aliasesWith(JournalHint), func(alias tree.Hash) bool {
		info, err := os.Stat(m.Path(alias, JournalHint))
		return err != nil || time.Since(info.ModTime()) > time.Hour || m.Claimed(alias)
	})
}
