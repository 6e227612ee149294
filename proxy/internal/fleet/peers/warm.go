package peers

import (
	"context"
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
	"github.com/larder-cache/larder/proxy/internal/store"
)

const (
	maxWarmTime = 2 * time.Minute
	// copyPatience is how many timeouts a Copy may take. No request waits for it.
	copyPatience = 10
	// A reply to a Copy ends with the key that takes it beyond copyBytes.
	copyBytes = 2 << 20
	copyKeys  = 256
)

// warm copies the peers' hottest responses once the replica has met any, until three quarters
// of its budget are used. All replicas see much the same traffic, so these are what it will be
// asked for. It takes one peer at a time, and only what it lacks.
func (f *Fleet) warm() {
	for !f.self.HasJoined() || f.roster.survey().repaired == 0 { // a replica that seemed to be the first may not be
		if !fleet.Pause(f.self.Life, retryInterval) {
			return
		}
	}
	ctx, cancel := context.WithTimeout(f.self.Life, maxWarmTime)
	defer cancel()
	began, copied := time.Now(), 0
	for _, p := range f.roster.list((*peer).usable) {
		copied += f.warmFrom(ctx, p)
	}
	if copied > 0 {
		f.self.Log.Info("warmed from the peers", "entries", copied, "took_ms", time.Since(began))
	}
}

func (f *Fleet) warmFrom(ctx context.Context, p *peer) (copied int) {
	hasRoom := func() bool { return f.store.Stats().Bytes < f.store.Budget()/4*3 }
	ask := func(keys []string) *wire.Copied {
		if ctx.Err() != nil || !hasRoom() {
			return nil
		}
		reply, err := f.callWithin(ctx, copyPatience*f.self.Timeout, p, &wire.Request{Copy: &wire.Copy{Keys: keys}})
		if err != nil {
			return nil
		}
		return reply.Copied
	}
	hottest := ask(nil)
	if hottest == nil {
		return 0
	}
	for batch := range slices.Chunk(slices.DeleteFunc(hottest.Keys, f.has), copyKeys) {
		for len(batch) > 0 {
			got := ask(batch)
			if got == nil {
				return copied
			}
			for i := range got.Values {
				v := &got.Values[i]
				if hasRoom() && f.keep(v, f.self.Rename(v.Key), func(*store.Object) bool { return false }) {
					copied++
				}
			}
			batch = got.Keys
		}
	}
	return copied
}

// has reports whether the store has a response under a peer's key.
func (f *Fleet) has(key string) bool {
	variants := f.store.Variants(f.self.Rename(key))
	for _, o := range variants {
		o.Release()
	}
	return len(variants) > 0
}

func (f *Fleet) answerCopy(m *wire.Copy, room makeRoom) *wire.Copied {
	if !room(copyBytes) {
		return &wire.Copied{Keys: m.Keys}
	}
	if len(m.Keys) == 0 {
		return &wire.Copied{Keys: f.hottestKeys()}
	}
	copied, size, stamp := &wire.Copied{Keys: m.Keys}, 0, f.self.Purges.Position().Token()
	for ; len(copied.Keys) > 0 && size < copyBytes; copied.Keys = copied.Keys[1:] {
		for _, o := range f.store.Variants(copied.Keys[0]) {
			if shareable(o) && size < copyBytes && len(copied.Values) < wire.MaxValues {
				v := valueOf(o, stamp)
				v.Key = o.Key
				size += len(o.Key) + len(stamp) + len(v.Object)
				copied.Values = append(copied.Values, v)
			}
			o.Release()
		}
	}
	return copied
}

func (f *Fleet) hottestKeys() (keys []string) {
	size, listed := 0, map[string]bool{}
	for o := range f.store.Hottest() {
		if shareable(o) && !listed[o.Key] {
			keys = append(keys, o.Key)
			size += len(o.Key)
			listed[o.Key] = true
		}
		if size >= copyBytes || len(keys) == wire.MaxKeys {
			break
		}
	}
	return keys
}
