package store

import (
	"hash/maphash"
	"slices"
	"time"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// partition is a part of the store with a budget of its own. The directory finds
// its objects, and the policy decides which of them stay: each variant is an entry
// there, and is admitted and evicted by itself.
type partition struct {
	directory
	policy *cachecore.Cache[objectID, *Object]
}

// objectID is a hash of a key and a variant. If two collide, one evicts the other.
type objectID uint64

func (p *partition) id(keyHash uint64, vary, variant string) objectID {
	if vary == "" {
		return objectID(keyHash)
	}
	type variantOfKey struct {
		keyHash       uint64
		vary, variant string
	}
	return objectID(maphash.Comparable(p.seed, variantOfKey{keyHash, vary, variant}))
}

func (p *partition) idOf(o *Object) objectID { return p.id(p.hash(o.Key), o.Vary, o.Variant) }

func (p *partition) idOfRecord(r *disk.Summary) objectID {
	return p.id(p.hash(r.Key), r.Vary, r.Variant)
}

// find returns the object that a request selects, pinned. If there are only other
// variants, vary is that of the newest.
func (p *partition) find(key string, hash uint64, v *VariantSelector, now time.Time) (o *Object, vary string) {
	shard := p.shard(hash)
	shard.mu.RLock()
	defer shard.mu.RUnlock()
	var room [MaxVariants + 1]*Object
	variants := slices.DeleteFunc(p.variants(room[:0], key, hash), func(o *Object) bool { return o.Left(now) <= 0 })
	if len(variants) == 0 {
		return nil, ""
	}
	o = v.choose(variants)
	if o == nil {
		return nil, variants[0].Vary
	}
	if !o.used.Load() {
		o.used.Store(true)
	}
	return o.Pin(), o.Vary
}

// get is find that also counts the request toward the frequency of its variant.
func (p *partition) get(key string, v *VariantSelector, now time.Time) (o *Object, vary string) {
	hash := p.hash(key)
	o, vary = p.find(key, hash, v, now)
	if o != nil {
		p.policy.Touch(p.id(hash, vary, o.Variant))
	} else {
		p.policy.Get(p.id(hash, vary, v.Variant(vary)))
	}
	return o, vary
}

// countNewVary counts the request that fetched o, if none of the other variants of
// its key has the same Vary. Its look-up could not know which variant to count.
func (p *partition) countNewVary(o *Object, others []*Object) {
	if o.Vary != "" && !slices.ContainsFunc(others, func(other *Object) bool { return other.Vary == o.Vary }) {
		p.policy.Get(p.idOf(o))
	}
}

// current returns the stored object that o is a copy of. Soft purging and
// compressing make copies, which are still the same response. The caller holds
// Store.mu.
func (p *partition) current(o *Object) *Object {
	if o.target.Listed() {
		return o
	}
	var room [4]*Object
	for _, stored := range p.variantsOf(room[:0], o.Key) {
		if stored.sameVariant(o) && stored.Born == o.Born {
			return stored
		}
	}
	return nil
}
