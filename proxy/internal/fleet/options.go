package fleet

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fetchorder"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Join makes a cache a member of a fleet. It waits briefly for the other replicas, and does
// not fail because they cannot be reached.
type Join func(Replica) (Fleet, error)

// Replica is what a Fleet needs of the cache. Only Store is required.
type Replica struct {
	Store *store.Store
	// Purge carries out a purge on this replica. The default is Store.Purge.
	Purge func(purge.Purge) (purged int)
	// Order is the table in which the engine lists its fetches.
	Order *fetchorder.Table
	// Now is the store's clock. The default is time.Now.
	Now func() time.Time
	// Log gets the fleet's messages. By default they are discarded.
	Log *slog.Logger
	// FetchTimeout is how long a fetch may wait for its response. It bounds the wait for
	// another replica's fetch too. The default is a minute.
	FetchTimeout time.Duration
	// Rename maps the key that an earlier release gave a response to its present key. It
	// returns any other key unchanged, which is also the default.
	Rename func(key string) string
}

// WithDefaults fills in the fields that are unset.
func (r Replica) WithDefaults() Replica {
	if r.Purge == nil {
		r.Purge = r.Store.Purge
	}
	if r.Order == nil {
		r.Order = fetchorder.NewTable()
	}
	if r.Now == nil {
		r.Now = time.Now
	}
	if r.Rename == nil {
		r.Rename = func(key string) string { return key }
	}
	r.Log = cmp.Or(r.Log, slog.New(slog.DiscardHandler))
	r.FetchTimeout = cmp.Or(r.FetchTimeout, time.Minute)
	return r
}

// Options are the settings that every kind of fleet has. Only Namespace is required.
type Options struct {
	// Namespace names the application. Replicas share only within a namespace.
	Namespace string
	// Name tells this replica from the others. The default is the host's name and a random suffix.
	Name string
	// Timeout is the longest wait for Redis or for a peer. The default is 500 ms.
	Timeout time.Duration
	// Lease is how soon another replica takes over from one that dies while it fetches.
	// The default is 3 s.
	Lease time.Duration
	// MaxDisconnect is how long a replica that cannot hear purges keeps serving what it holds.
	// The default is 5 minutes, and a negative value means no limit.
	MaxDisconnect time.Duration
}

var validName = regexp.MustCompile(`^[\w.:/@+-]{0,200}$`)

// Complete checks the options, and returns them with their defaults filled in.
func (o Options) Complete() (Options, error) {
	if o.Namespace == "" {
		return o, errors.New("a fleet needs a namespace, so that different applications never share entries")
	}
	for _, name := range []string{o.Namespace, o.Name} {
		if !validName.MatchString(name) {
			return o, fmt.Errorf("the name %q must be at most 200 letters, digits and characters of _.:/@+-", name)
		}
	}
	if o.Timeout < 0 || o.Lease < 0 {
		return o, errors.New("a fleet's timeout and lease cannot be negative")
	}
	if o.Name == "" {
		host, _ := os.Hostname()
		o.Name = host + "-" + strings.ToLower(rand.Text()[:6])
	}
	o.Timeout = cmp.Or(o.Timeout, 500*time.Millisecond)
	o.Lease = cmp.Or(o.Lease, 3*time.Second)
	o.MaxDisconnect = cmp.Or(o.MaxDisconnect, 5*time.Minute)
	return o, nil
}
