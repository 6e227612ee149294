package slicer

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

const (
	chunkSize = 1 << 10
	sliceSize = 16 * chunkSize
	fileSize  = 400 * sliceSize
)

// rig is a slicer with the head of a file that is much larger than its store.
type rig struct {
	*Slicer
	t       *testing.T
	head    *store.Object
	content []byte
	fetches atomic.Int64
}

func newRig(t *testing.T, budget int64) *rig {
	s := store.New(store.Options{Budget: budget, MaxObject: budget / 8, MaxSliced: fileSize, ChunkSize: chunkSize, Now: time.Now, Poison: true})
	r := &rig{Slicer: New(t.Context(), Options{Store: s, Timeout: time.Minute}), t: t, content: make([]byte, fileSize)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(r.content)
	r.head = &store.Object{
		Key: "http://a.test/", Body: s.Memory().Copy(nil), Born: time.Now().UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: time.Hour}, Extra: &store.Extra{Slices: s.NewSlices(fileSize, 0)},
	}
	r.head.SetHead(&message.Response{Status: http.StatusOK, Length: fileSize, Header: message.Header{{Name: "ETag", Value: `"1"`}}})
	s.Put(r.head, s.Log().Position(), nil)
	t.Cleanup(func() {
		r.Close()
		r.head.Release()
		s.Close()
	})
	return r
}

func (r *rig) fetch(_ context.Context, fields message.Header, _ int) (*message.Response, error) {
	r.fetches.Add(1)
	var first, last int64
	_, err := fmt.Sscanf(fields.Get("Range"), "bytes=%d-%d", &first, &last)
	return &message.Response{
		Status: http.StatusPartialContent, Length: last + 1 - first, Body: message.Bytes(r.content[first:last+1], nil),
		Header: message.Header{{Name: "ETag", Value: `"1"`}, {Name: "Content-Range", Value: fmt.Sprintf("bytes %d-%d/%d", first, last, fileSize)}},
	}, err
}

func (r *rig) download() *Reader {
	reader := r.Open(r.head, rfc9111.Span{Length: fileSize}, func() Getter { return r.fetch })
	r.t.Cleanup(func() { _ = reader.Close() })
	return reader
}

// read checks a reader's next slices, as far as there are any. After each, the runs go as far ahead as they will.
func (r *rig) read(reader *Reader, count int) {
	r.t.Helper()
	got := make([]byte, sliceSize)
	for ; count > 0 && reader.offset < fileSize; count-- {
		offset := reader.offset
		_, err := io.ReadFull(reader, got)
		if err != nil || !bytes.Equal(got, r.content[offset:offset+sliceSize]) {
			r.t.Fatalf("slice %d is wrong: %v", offset/sliceSize, err)
		}
		synctest.Wait()
	}
}

func TestReadersThatAreSomeSlicesApartShareOneFetchThroughAFullStore(t *testing.T) {
	for _, tc := range []struct{ budget, lag int }{{32, 1}, {32, 3}, {32, 5}, {128, 12}} {
		t.Run(fmt.Sprintf("%+v", tc), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r, began := newRig(t, int64(tc.budget)*sliceSize), time.Now()
				leader, follower := r.download(), r.download()
				r.read(leader, tc.lag)
				for follower.offset < fileSize {
					r.read(leader, 1)
					r.read(follower, 1)
				}
				if r.fetches.Load() != 1 || time.Since(began) > 0 {
					t.Errorf("it took %d fetches and %v", r.fetches.Load(), time.Since(began))
				}
			})
		})
	}
}

func TestReaderThatStallsHoldsLittleAndDelaysNobody(t *testing.T) {
	for _, budget := range []int64{32 * sliceSize, 128 * sliceSize} {
		synctest.Test(t, func(t *testing.T) {
			r, began := newRig(t, budget), time.Now()
			leader, stalled := r.download(), r.download()
			for range 200 { // which fills the store
				r.read(leader, 1)
				r.read(stalled, 1)
			}
			for leader.offset < fileSize {
				r.read(leader, 1)
				if held := r.Store.Memory().InFlight(); held > budget/4 {
					t.Fatalf("%d of %d bytes are in flight", held, budget)
				}
			}
			if len(stalled.claims) > 1+readAhead || r.fetches.Load() != 1 || time.Since(began) > 0 {
				t.Errorf("it holds %d slices, after %d fetches and %v", len(stalled.claims), r.fetches.Load(), time.Since(began))
			}
			r.read(stalled, 200)
		})
	}
}
