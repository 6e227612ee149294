package engine

import (
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// outcome tells a fill's waiters what to do.
type outcome struct {
	kind   outcomeKind
	failed bool // the upstream gave a 5xx or nothing, so a stale copy comes first
	status int  // the upstream's, or zero
	reason vocab.Reason
	err    error // the Origin's, if it gave no response

	// These say which waiters would get an unshared response too.
	holdsFor reach
	variant  *store.Object // if not nil, only those that select it

	// These are set if the kind is offered. With cacheable, only object is.
	object    *store.Object
	hasBody   bool           // object has its body; if not, that is arriving in the spool
	fromFleet bool           // another replica fetched it
	withheld  message.Header // fields for the leader only
}

// reach is how far the reason for not sharing a response goes.
type reach uint8

const (
	allRequests reach = iota // of the leader's audience, or a stricter one
	sameForm                 // of those, the ones that are partial in the leader's way
	leaderAlone              // as far as is known, it is due to the leader's own request
)

// outcomeKind says what has become of a fill.
type outcomeKind uint8

const (
	panicked  outcomeKind = iota // the fill ended without another outcome
	offered                      // each waiter takes the response if it suits
	unshared                     // the response is the leader's, and the others all go upstream at once
	cacheable                    // a trial's response is the leader's, but shows that a fill can serve the others
	keptStale                    // the upstream failed, and the stale copy stays
	needless                     // another fill has just ended, or this one was dropped unsent, so the waiters look again
)
