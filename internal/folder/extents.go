package folder

import (
	"bytes"
	"errors"
	"hash/crc32"
	"io"
	"os"
)

// extents reads a file from its start, and passes over its holes.
type extents struct {
	file         *os.File
	size, offset uint64
	sparse       bool   // holes may lie ahead
	dataEnd      uint64 // where the next of them starts
	doubted      bool   // a hole counts only as far as it reads as zeros
	// findData is the system's word on where the next data lie.
	findData func(file *os.File, from, size uint64) (start, end uint64)
}

func newExtents(file *os.File, s status) extents {
	return extents{file: file, size: s.size, sparse: s.sparse(), findData: findData}
}

// maxDoubted is how much of holes is worth reading to save a flush.
const maxDoubted = 256 << 20

// doubtHoles is for a file that has just been written. ZFS and others can report a hole where data are not yet flushed.
func (e *extents) doubtHoles(s status) {
	isFlushed := s.size-s.allocated > maxDoubted && e.file.Sync() == nil
	e.doubted = !isFlushed
}

// confirmHole reads what is said to be a hole, and returns where its zeros end.
func (e *extents) confirmHole(from, to uint64, buffer []byte) (uint64, error) {
	for from < to {
		block := buffer[:min(uint64(len(buffer)), to-from)]
		n, err := e.file.ReadAt(block, int64(from))
		if bytes.Count(block[:n], []byte{0}) < n || errors.Is(err, io.EOF) {
			return from, nil
		}
		if err != nil {
			return 0, err
		}
		from += uint64(n)
	}
	return to, nil
}

func (e *extents) rewind() error {
	_, err := e.file.Seek(0, io.SeekStart)
	return err
}

// next returns the size of a hole, which never ends beyond the size at opening, and the data that follow it.
func (e *extents) next(buffer []byte) (hole uint64, data []byte, ended bool, err error) {
	if e.sparse && e.offset == e.dataEnd {
		start, end := e.findData(e.file, e.offset, e.size)
		if e.doubted {
			start, err = e.confirmHole(e.offset, start, buffer)
			if err != nil {
				return 0, nil, false, err
			}
		}
		if _, err := e.file.Seek(int64(start), io.SeekStart); err != nil {
			return 0, nil, false, err
		}
		hole, e.offset, e.dataEnd, e.sparse = start-e.offset, start, end, end < e.size
	}
	if e.sparse {
		buffer = buffer[:min(uint64(len(buffer)), e.dataEnd-e.offset)]
	}
	n, err := io.ReadFull(e.file, buffer)
	if e.offset += uint64(n); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return hole, buffer[:n], true, nil
	}
	return hole, buffer[:n], false, err
}

// A checksum takes a hole for the zeros that it stands for, since merely reading a file can move its holes.
type checksum struct {
	size uint64
	crc  uint32
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (c *checksum) add(hole uint64, data []byte) {
	c.size += hole + uint64(len(data))
	// Each zero byte multiplies the register by x^8.
	const x8 = 1 << (31 - 8)
	for power := uint32(x8); hole > 0; hole, power = hole>>1, multiply(power, power) {
		if hole&1 != 0 {
			c.crc = ^multiply(^c.crc, power)
		}
	}
	c.crc = crc32.Update(c.crc, castagnoli, data)
}

// multiply works modulo the CRC's polynomial, with the constant term in the top bit.
func multiply(a, b uint32) (product uint32) {
	for ; a != 0; a, b = a<<1, b>>1^(b&1)*crc32.Castagnoli {
		product ^= a >> 31 * b
	}
	return product
}
