package health

import (
	"slices"

	"github.com/storna/storna/keeper"
)

// VolumeName is what a keeper calls a volume, here as in its log. It cannot know the owner's name for it.
func VolumeName(v keeper.Volume) string { return v.ID.Alias.String()[:12] }

// HasMargin reports whether the keeper could read the volume's record, without which its margin means nothing.
func HasMargin(v keeper.Volume) bool { return !v.Ends.IsZero() }

// Keeping sums up a keeper's volumes.
type Keeping struct {
	Volumes, Problems, Repairing int
	// LeastMargin is nil if no volume's is known.
	LeastMargin *int
}

// Keeping sums up the volumes of a node that is a keeper.
func (s *Status) Keeping() (k Keeping) {
	for _, v := range s.Keeper.Volumes {
		if k.Volumes++; v.Problem != "" {
			k.Problems++
		}
		if v.Repairing {
			k.Repairing++
		}
		if HasMargin(v) && (k.LeastMargin == nil || v.Margin < *k.LeastMargin) {
			k.LeastMargin = &v.Margin
		}
	}
	return k
}

func (s *Status) diagnoseKeeper() {
	worst := func(applies func(keeper.Volume) bool) []keeper.Volume {
		volumes := slices.DeleteFunc(slices.Clone(s.Keeper.Volumes), func(v keeper.Volume) bool { return !applies(v) })
		return volumes[:min(len(volumes), maxPerCode)]
	}
	for _, v := range worst(func(v keeper.Volume) bool { return HasMargin(v) && v.Margin <= 0 }) {
		if v.Margin < 0 {
			s.alert("no-margin", "Bring its storage nodes back, and tell its owner, "+v.ID.Owner.String()+".",
				"Too few storage nodes proved volume %s in the last slot to restore it.", VolumeName(v))
		} else {
			s.alert("no-margin", "Bring back any of its storage nodes that is down, or see that another has room. The keeper moves a share once the owner's grace has passed.",
				"Volume %s cannot lose another storage node.", VolumeName(v))
		}
	}
	for _, v := range worst(func(v keeper.Volume) bool { return v.Problem != "" }) {
		s.alert("upkeep", "The keeper tries again by itself. If this lasts, add a storage node with room, or tell the owner, "+v.ID.Owner.String()+".",
			"Volume %s cannot be repaired or renewed: %s.", VolumeName(v), v.Problem)
	}
}
