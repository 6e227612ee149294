// Package fleet is what one replica needs of the others: to fetch each response
// once among them, and to hear of every purge. Packages redis and peers provide it.
package fleet

import (
	"context"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

const (
	// MaxBody is the largest body that is shared. Larger ones would stall the others.
	MaxBody = 1 << 20
	// ConfirmWait is how long a purge waits for the replicas to confirm it.
	ConfirmWait = 3 * time.Second
	// MemberTTL is how long a replica that has fallen silent is still expected to confirm purges.
	MemberTTL = 15 * time.Second
)

// Fleet is this replica's connection to the others.
type Fleet interface {
	// Claim returns the response that another replica has fetched, or else the lease to
	// fetch it. It waits while another replica holds that lease. The caller must release
	// the response or finish the lease. If both are nil, the caller fetches alone.
	Claim(ctx context.Context, miss Miss) (*store.Object, Lease)

	// Invalidate purges locally, and has the others do so without waiting for them.
	Invalidate(p purge.Purge)
	// Purge purges locally and waits until that is published and, if confirm is set,
	// until the live replicas have applied it. Its reach is nil without others.
	Purge(ctx context.Context, p purge.Purge, confirm bool) (purged int, reach *Reach)

	// Resume takes the token of a purge.Position that an earlier process reached.
	// It returns a test of whether a response from that time has been purged since,
	// and moves local past the purges of this process that the test takes care of.
	Resume(ctx context.Context, token string, local *purge.Position) (purged func(purge.Subject) bool, err error)

	// Status returns the current figures, or nil without others.
	Status() *Status
	// Close publishes what is pending if it can, leaves the fleet, and waits for the
	// work in the background to end.
	Close()
}

// Miss is a request that the local store could not answer.
type Miss struct {
	Key string
	// FormerKey is the key under which earlier releases keep the response. It is empty if
	// that is Key, or if what they keep must not be used. While such a release is in the
	// fleet, it is given this replica's responses under that key too.
	FormerKey string

	Vary     string // the fields that the key's responses vary by, as far as this replica knows
	Selector *store.VariantSelector
	Audience rfc9111.Audience
	Since    purge.Position // from before the fill looked at the store

	// Wanted is offered each valid response or note, and says whether it ends the
	// miss. If it says no but keeps the object, it must pin it.
	Wanted func(*store.Object) bool
	// Revalidates says whether a fetch would rest on a stored copy.
	Revalidates func() bool
}

// Lease is the right to share the result of one fetch.
type Lease interface {
	// Finish gives the lease up, in the background. It shares o, a response or a
	// note, for as long as ttl; o may be nil. If drop is set, the response that was
	// shared before is out of date. A second call shares o if nobody holds the lease.
	Finish(o *store.Object, ttl time.Duration, drop bool)
	// Term is how long the lease outlasts a replica that dies.
	Term() time.Duration
}

// Reach is how far a purge got.
type Reach struct {
	Published   bool     `json:"published"`
	Members     int      `json:"members"`
	Missing     int      `json:"missing,omitzero"`   // as in Status
	Confirmed   []string `json:"confirmed,omitzero"` // This and Unconfirmed are set only if the purge has waited.
	Unconfirmed []string `json:"unconfirmed,omitzero"`

	// Obstacle says why the purge has not been published, and what will become of it.
	Obstacle string `json:"-"`
}

// Problem says why the purge did not get everywhere, or is empty if it did. It accepts nil.
func (r *Reach) Problem() string {
	switch {
	case r == nil:
		return ""
	case !r.Published:
		return "the purge was local only: " + r.Obstacle
	case len(r.Unconfirmed) > 0:
		return "the purge was published, but not confirmed by " + strings.Join(r.Unconfirmed, ", ")
	}
	return ""
}

// Status is the fleet as this replica sees it.
type Status struct {
	Connected    bool     `json:"connected"`
	Replica      string   `json:"replica"`
	Members      []string `json:"members"`
	MemberCount  int      `json:"member_count"`
	Missing      int      `json:"missing,omitzero"` // peers that may be running, and cannot be reached
	SharedHits   int64    `json:"shared_hits"`
	SharedMisses int64    `json:"shared_misses"`
	PurgeLag     float64  `json:"purge_lag_ms"`
	Pending      int      `json:"pending_purges"`
	Flushes      int64    `json:"flushes"`
	Errors       int64    `json:"errors"`
}
