package folder

import (
	"encoding/binary"
	"io/fs"
	"time"
)

// Times move in steps, and writes through a memory map move them only now
// and then. So a file with a time this fresh can change without showing it.
const fresh = 2 * time.Minute

// Holes are not looked for in a file of up to alwaysDense bytes.
const alwaysDense = 4 << 10

type inode struct{ device, number uint64 }

type instant struct{ seconds, nanos int64 }

// A status is what stat says of a path. Two are equal unless the path has changed.
type status struct {
	inode
	mode              fs.FileMode
	size, allocated   uint64
	modified, changed instant
	names             uint64
	user, group       uint32
	// unix is false where the system tells only the mode, the size and the time of modification.
	unix bool
}

func statusOf(info fs.FileInfo) status {
	size, modified := uint64(info.Size()), info.ModTime()
	s := status{mode: info.Mode(), size: size, allocated: size, modified: instant{modified.Unix(), int64(modified.Nanosecond())}}
	s.addSystem(info)
	// This moves by itself as the file is flushed, so it is kept only where it tells something.
	if s.allocated > size || size <= alwaysDense {
		s.allocated = size
	}
	return s
}

func (s status) sparse() bool { return s.allocated < s.size }

func (s status) linked() bool { return s.names > 1 && s.mode.IsRegular() }

// sameAs reports whether nothing was done to a file between two looks.
func (s status) sameAs(other status) bool {
	s.allocated = other.allocated
	return s == other
}

// isFresh also holds for a change that lies in the future, which means that the clocks disagree.
// A time of modification far in the future was merely set.
func (s status) isFresh(now time.Time) bool {
	from, to := now.Add(-fresh).Unix(), now.Add(fresh).Unix()
	return s.changed.seconds >= from || s.modified.seconds >= from && s.modified.seconds <= to
}

// appendTo leaves out the device, whose number can differ after each boot.
func (s status) appendTo(data []byte) []byte {
	for _, field := range [...]uint64{
		s.number, uint64(s.mode), s.size, uint64(s.user), uint64(s.group), s.names,
		uint64(s.modified.seconds), uint64(s.modified.nanos), uint64(s.changed.seconds), uint64(s.changed.nanos),
	} {
		data = binary.AppendUvarint(data, field)
	}
	return data
}

func appendText[T string | []byte](data []byte, text T) []byte {
	return append(binary.AppendUvarint(data, uint64(len(text))), text...)
}
