package update

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"github.com/storna/storna/internal/dealing"
	"github.com/storna/storna/internal/exclude"
	"github.com/storna/storna/internal/folder"
	"github.com/storna/storna/internal/lookup"
	"github.com/storna/storna/internal/memory"
	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/volume/snapshot"
)

// A folderSource is a file or folder on this machine.
type folderSource struct {
	dealer   *dealing.Dealer
	files    *folder.Source
	survey   folder.Survey
	absolute string
}

// Folder surveys the file or folder at path, and returns it as a source for the named volume.
func (u *Updater) Folder(ctx context.Context, name, path string, options Options) (Source, error) {
	id, err := u.dealer.VolumeID(name)
	if err != nil {
		return nil, err
	}
	s := &folderSource{dealer: u.dealer}
	s.absolute, _ = filepath.Abs(path) // it only describes the snapshot
	s.files = &folder.Source{
		Path: path, Home: u.home, KeepGoing: options.KeepGoing, Withhold: u.guard.Withhold, Warn: u.dealer.Warn,
		Stamps: u.dealer.Memory.Path(id.Alias, memory.StampsHint), Reread: options.Reread,
	}
	if options.Exclude != nil {
		s.files.Exclude, err = exclude.New(*options.Exclude, path)
		if err != nil {
			return nil, err
		}
	}
	s.survey, err = s.files.Survey(ctx)
	return s, err
}

func (*folderSource) kind() kind           { return putKind }
func (*folderSource) canBeReadAgain() bool { return true }
func (s *folderSource) name() string       { return s.absolute }
func (s *folderSource) size() uint64       { return s.survey.Bytes }
func (s *folderSource) show(at string) string {
	return filepath.Join(s.files.Path, filepath.FromSlash(at))
}

func (s *folderSource) read(ctx context.Context, w *snapshot.Writer, r *snapshot.Reader, parent *snapshot.Entry) (folder.Listing, error) {
	s.files.Progress = s.dealer.Counter(s.survey.Size)
	listing, err := s.files.Read(ctx, w, r, parent)
	if !errors.Is(err, folder.ErrProblems) {
		return listing, err
	}
	// Waiting cures only a file that is being changed.
	cause := folder.ErrChanged
	if slices.ContainsFunc(listing.Problems, func(p folder.Problem) bool { return !errors.Is(p.Err, folder.ErrChanged) }) {
		cause = fault.ErrInput
	}
	const advice = "nothing was stored, and --keep-going stores the rest"
	return listing, folder.NewPathsError(listing.Problems, s.show).Stopped("read", advice, cause, listing.Problems[0].Err)
}

func (s *folderSource) isAtRest(v *lookup.Volume) bool {
	return s.survey.Settled && s.dealer.Memory.Resting(v.ID.Alias) == memory.RestingSource{Survey: s.survey.Digest, Contents: v.Contents()}
}

func (s *folderSource) remember(v *lookup.Volume, read folder.Listing) {
	s.files.Remember()
	isAsSurveyed := s.survey.Settled && read.Digest == s.survey.Digest
	if isAsSurveyed && len(read.Problems) == 0 && !read.Doubtful {
		s.dealer.Memory.NoteResting(v.ID.Alias, memory.RestingSource{Survey: s.survey.Digest, Contents: read.Root.Sum()})
	}
}
