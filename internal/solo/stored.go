package solo

import (
	"cmp"
	"context"
	"errors"
	"hash/crc32"
	"io"
	"os"

	"github.com/storna/storna/internal/plumbing/fault"
	"github.com/storna/storna/internal/plumbing/text"
	"github.com/storna/storna/proofs/por"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A stored is the file whose storage is proved.
type stored struct {
	*os.File
	info os.FileInfo
}

func openStored(path string) (*stored, error) {
	// Opening a pipe would wait for a writer.
	info, err := os.Stat(path)
	if err != nil {
		return nil, text.PathError(path, err)
	}
	if !info.Mode().IsRegular() || info.Size() < 1 || info.Size() > MaxSize {
		return nil, fault.Inputf("%s is not a plain file of 1 byte to 1 TiB; pack a folder into an archive first", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, text.PathError(path, err)
	}
	return &stored{file, info}, nil
}

func (s *stored) size() uint64 { return uint64(s.info.Size()) }

func chunksIn(size uint64) uint64 { return (size + por.ChunkSize - 1) / por.ChunkSize }

// chunk reads into buffer, which holds por.ChunkSize bytes.
func (s *stored) chunk(number uint32, buffer []byte) ([]byte, error) {
	at := uint64(number) * por.ChunkSize
	buffer = buffer[:min(por.ChunkSize, s.size()-at)]
	_, err := s.ReadAt(buffer, int64(at))
	if errors.Is(err, io.EOF) {
		err = s.differs()
	}
	return buffer, err
}

func (s *stored) copy(ctx context.Context, out io.Writer) error {
	buffer := make([]byte, por.ChunkSize)
	for number := range uint32(chunksIn(s.size())) {
		chunk, err := s.chunk(number, buffer)
		if err == nil {
			_, err = out.Write(chunk)
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (s *stored) differs() error {
	return fault.Inputf("%s is not the file that was prepared, or has been damaged since", s.Name())
}

func (s *stored) checkUnchanged() error {
	now, err := s.Stat()
	if err == nil && (now.Size() != s.info.Size() || !now.ModTime().Equal(s.info.ModTime())) {
		return fault.Inputf("%s changed while it was read; prepare it again", s.Name())
	}
	return err
}
