package store

import (
	"cmp"
	"errors"
	"hash/maphash"
	"io"
	"slices"

	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// Adopt asks whether the snapshot's responses are kept, and under which keys Objects is to yield
// them. The new label is not used, since the next snapshot is written with the new keys.
func (snap *Snapshot) Adopt(adopt disk.Adopt) error {
	_, rename, keep := adopt(snap.Identity)
	if !keep {
		return errors.New("the snapshot is from another upstream or other settings: " + snap.Identity)
	}
	if rename == nil {
		return nil
	}
	responses, err := newSnapshot(snap.records).list(rename)
	snap.rename, snap.outdated = rename, olderRivals(responses)
	return err
}

// listedResponse is what decides between two responses of a snapshot whose keys have become one.
// Its texts are hashes, to keep it small.
type listedResponse struct {
	key, storedKey uint64
	vary, variant  uint32
	born           int64
	count          int // see Snapshot.count
}

// list reads a snapshot from its start, and returns its responses.
func (snap *Snapshot) list(rename func(string) string) (responses []listedResponse, err error) {
	seed := maphash.MakeSeed()
	hash := func(text string) uint64 { return maphash.String(seed, text) }
	for {
		d, _, err := snap.next(beyondBody)
		if errors.Is(err, io.EOF) {
			return responses, nil
		}
		if err != nil {
			return nil, err
		}
		key := d.Text()
		if snap.count == 1 || key == "" { // the label, or a slice
			continue
		}
		o, _ := d.metadata(key)
		responses = append(responses, listedResponse{
			key: hash(rename(key)), storedKey: hash(key), vary: uint32(hash(o.Vary)), variant: uint32(hash(o.Variant)),
			born: o.Born, count: snap.count,
		})
	}
}

// olderRivals returns the counts of the responses that may answer the same requests as a newer
// one from another stored key. A snapshot is in the order of heat, so the older may come first.
func olderRivals(responses []listedResponse) map[int]bool {
	slices.SortFunc(responses, func(a, b listedResponse) int {
		return cmp.Or(cmp.Compare(a.key, b.key), cmp.Compare(a.born, b.born))
	})
	older := map[int]bool{}
	for i, r := range responses {
		for _, newer := range responses[i+1:] {
			if newer.key != r.key {
				break
			}
			if newer.storedKey != r.storedKey && (newer.vary != r.vary || newer.variant == r.variant) {
				older[r.count] = true
				break
			}
		}
	}
	return older
}
