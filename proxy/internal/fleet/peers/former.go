package peers

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet/peers/wire"
)

// keys are the present key of a response, and its former key if it has one.
type keys struct{ present, former string }

// at returns the key by which a member knows the response. nil stands for this replica.
func (k keys) at(member *peer) string {
	if k.former != "" && member != nil && member.FormerKeys {
		return k.former
	}
	return k.present
}

// placement returns the key that chooses the response's owner. While a member knows only former
// keys, that is the former key, so that all replicas agree on the owner. The fallback is the
// other key while its owner may have the response, and empty after that.
func (r *roster) placement(k keys) (key, fallback string) {
	if k.former == "" {
		return k.present, ""
	}
	r.lock()
	defer r.mu.Unlock()
	key, fallback = k.present, k.former
	if r.mixed {
		key, fallback = k.former, k.present
	}
	if time.Since(r.mixedChanged) >= youth {
		return key, ""
	}
	return key, fallback
}

// rename gives a peer's request the present key, under which this replica keeps the response
// and its lease.
func (f *Fleet) rename(req *wire.Request) {
	if req.Claim != nil {
		req.Claim.Key = f.self.Rename(req.Claim.Key)
	}
	if req.Renew != nil {
		req.Renew.Key = f.self.Rename(req.Renew.Key)
	}
	if req.Finish != nil {
		req.Finish.Key = f.self.Rename(req.Finish.Key)
	}
}
