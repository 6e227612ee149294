package redis

import (
	"errors"

	goredis "github.com/redis/go-redis/v9"

	"github.com/larder-cache/larder/proxy/internal/fleet"
)

// A response that has a former key can be in Redis under either of its keys. Replicas claim
// and write it under one, the shared key, and read the other, the fallback, before they fetch.

// sharedKeys returns those two keys. The fallback is empty if the response has only one.
// While a member knows only former keys, all replicas share under those, and so still
// fetch each response once.
func (f *Fleet) sharedKeys(miss *fleet.Miss) (shared, fallback string) {
	if miss.FormerKey != "" && f.members.Load().mixed {
		return miss.FormerKey, miss.Key
	}
	return miss.Key, miss.FormerKey
}

// runClaim runs claimScript. In the same round trip it asks whether there are responses under
// a fallback key, and if so returns the Redis key at which the request's variant would be.
// One script cannot do both, because a cluster may keep the two keys on different nodes.
func (f *Fleet) runClaim(miss *fleet.Miss, fallback string, keys []string, args ...string) (reply []string, fallbackEntry string, err error) {
	if fallback == "" {
		reply, err = f.run(claimScript, keys, args...)
		return reply, "", err
	}
	ctx, cancel := f.bounded()
	defer cancel()
	other, pipeline := f.slots(fallback, "", miss), f.redis.Pipeline()
	claim := claimScript.EvalSha(ctx, pipeline, keys, untyped(args)...)
	vary := pipeline.Get(ctx, other.vary)
	_, _ = pipeline.Exec(ctx) // Each command has its own error.

	reply, err = claim.StringSlice()
	if goredis.HasErrorPrefix(err, "NOSCRIPT") {
		reply, err = f.run(claimScript, keys, args...)
	}
	if err == nil && f.found(other.base, vary.Err()) {
		fallbackEntry = f.slots(fallback, vary.Val(), miss).entry
	}
	return reply, fallbackEntry, err
}

// readFallback returns the value at a Redis key that runClaim has named, if there is one.
func (f *Fleet) readFallback(entry string) (value string, found bool) {
	if entry == "" {
		return "", false
	}
	ctx, cancel := f.bounded()
	defer cancel()
	value, err := f.redis.Get(ctx, entry).Result()
	return value, f.found(entry, err)
}

// dropFallback removes a response that a newer one has outdated. Otherwise it would come
// back if the newer one expired first.
func (f *Fleet) dropFallback(entry string) {
	ctx, cancel := f.bounded()
	defer cancel()
	err := f.redis.Del(ctx, entry).Err()
	if err != nil {
		f.tierFailed(entry, err)
	}
}

// found takes the error of a GET, and reports whether there was a value. A key of the wrong
// type counts as absent, as it does in the scripts.
func (f *Fleet) found(base string, err error) bool {
	if err != nil && !errors.Is(err, goredis.Nil) && !goredis.HasErrorPrefix(err, "WRONGTYPE") {
		f.tierFailed(base, err)
	}
	return err == nil
}
