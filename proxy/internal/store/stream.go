package store

import (
	"errors"
	"io"
	"sync"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// ErrUnreadable means that the rest of a body cannot be read from the disk.
var ErrUnreadable = errors.New("the body cannot be read from the disk")

// Stream reads a body from the disk, block by block. It is a message.Body, and fails
// with ErrUnreadable.
type Stream struct {
	mu          sync.Mutex   // keeps Close from releasing what Read is copying
	record      *disk.Record // nil once closed
	block       []byte       // what has been checked, from the offset on
	offset, end int64
}

func newStream(record *disk.Record, offset int64) *Stream {
	return &Stream{record: record, offset: offset, end: record.Length}
}

// Narrow implements message.Seeker.
func (b *Stream) Narrow(start, length int64) {
	b.block, b.offset, b.end = b.block[min(start, int64(len(b.block))):], start, start+length
}

func (b *Stream) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	part, err := b.Lend(len(p))
	return copy(p, part), err
}

// Lend implements message.Lender.
func (b *Stream) Lend(limit int) (part []byte, err error) {
	if b.record == nil {
		return nil, message.ErrClosed
	}
	if len(b.block) == 0 && b.offset < b.end {
		b.block, err = b.record.Block(b.offset)
		if err != nil {
			return nil, ErrUnreadable
		}
	}
	part = b.block[:min(int64(min(len(b.block), limit)), b.end-b.offset)]
	b.block, b.offset = b.block[len(part):], b.offset+int64(len(part))
	if b.offset == b.end {
		err = io.EOF
	}
	return part, err
}

// Close implements message.Body. It accepts nil.
func (b *Stream) Close() error {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.record != nil {
		b.record.Close()
	}
	b.record = nil
	return nil
}

// Ready implements message.Body.
func (*Stream) Ready() bool { return true }

// Trailer implements message.Body. A response that has one is never OnDisk.
func (*Stream) Trailer() message.Header { return nil }
