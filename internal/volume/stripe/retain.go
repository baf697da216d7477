package stripe

import "context"

// retiredStream lists what a retaining store no longer uses. No blob lies in those stripes, so the first prune after that frees them.
const retiredStream Stream = 1

// Retain makes the next version keep every chunk of this one, in its table, where a repair finds it.
func (s *Store) Retain() { s.retains = true }

// Retains reports whether Retain was called.
func (s *Store) Retains() bool { return s.retains }

// listRetired comes after every stream has been cut. Listing a stripe can retire the page that takes it.
func (s *Store) listRetired(ctx context.Context) error {
	if !s.retains {
		return nil
	}
	for s.retired = append(s.retired, s.crown...); len(s.retired) > 0; {
		retired := s.retired
		s.retired = nil
		if err := s.account(); err != nil {
			return err
		}
		for _, copies := range retired {
			if err := s.enter(ctx, retiredStream, s.Next(retiredStream), copies); err != nil {
				return err
			}
			s.chunks.addCopies(copies, s.code)
		}
	}
	return nil
}
