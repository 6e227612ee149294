package disk

import (
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/purge"
)

// entry is a record in the index. It has no pointers, so the collector skips it.
type entry struct {
	key     uint32     // a hash of the key, or of a slice's generation and number
	target  uint32     // a hash of the key's target
	variant uint32     // see variantHash; for a slice, a part of its generation
	older   [chains]id // the next entry in each of its chains
	offset  uint32     // in its segment
	staleAt uint32     // when a soft purge made it stale, in Unix seconds; zero if none has
	vary    uint16     // the place of its Vary in volume.varies; for a slice, a hash of its head's key and variant
	flags   uint8
	readIn  uint8 // the epoch of its last read; an epoch lasts while half of Options.HotBytes is read
}

// The flags of an entry.
const (
	isDead = 1 << iota
	isSlice
	hasSlices
	wasRead
	isRenamed // its key is not the one in its record
)

// entryFor returns the entry for a record. It is dead if there are too many kinds of Vary.
func (v *volume) entryFor(s *Summary) entry {
	x := &v.index
	e := entry{target: x.hash(purge.Canonical(keying.Split(s.Key).Target))}
	if s.Slice > 0 {
		e.key, e.variant, e.flags = x.sliceHash(s.Generation, s.Slice), uint32(s.Generation), isSlice
		e.vary = headHash(x.hash(s.Key), x.variantHash(s.Key, s.Variant))
		return e
	}
	place, known := v.varyPlaces[s.Vary]
	if !known && len(v.varies) < maxVaries && len(s.Vary) <= maxVaryLength {
		vary := strings.Clone(s.Vary) // the summary may lend its text
		place, known = uint16(len(v.varies)), true
		v.varies, v.varyPlaces[vary] = append(v.varies, vary), place
	}
	e.key, e.variant, e.vary = x.hash(s.Key), x.variantHash(s.Key, s.Variant), place
	if !known {
		e.flags |= isDead
	}
	if s.Generation != 0 {
		e.flags |= hasSlices
	}
	return e
}

// These bound the memory of the table of Vary fields.
const maxVaries, maxVaryLength = 1024, 512

// headHash ties the entry of a slice to that of its head.
func headHash(key, variant uint32) uint16 { return uint16(key ^ variant>>7) }
