// Package wire is the messages between peers, and their encoding.
package wire

import (
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet/peers/ledger"
)

// Request has one of its parts set.
type Request struct {
	Sync   *Sync
	Claim  *Claim
	Renew  *Lease
	Finish *Finish
	Copy   *Copy
}

// Reply has an Error, or the part that answers the request if that has one.
type Reply struct {
	Error   string
	Synced  *Synced
	Verdict *Verdict
	Copied  *Copied
}

// Sync pushes purges, and asks for those that the sender lacks.
type Sync struct {
	Held    string // the sender's position
	Runs    []ledger.Run
	Confirm ledger.Mark // if set, the reply waits a while until this record has been applied
	Leaving bool
}

// Synced answers a Sync.
type Synced struct {
	Held      string
	Runs      []ledger.Run
	More      bool // the sender lacks more records than Runs had room for
	Confirmed bool
}

// Lease is the right to fetch a variant of a key.
type Lease struct {
	Key     string
	Variant string // a digest of the request's Vary and variant
	ID      string // empty for one that excludes nobody
	Stamp   string // the holder's position from before its fetch
	Term    time.Duration
}

// Claim asks a key's owner for a response, or else for a lease.
type Claim struct {
	Lease
	Vary       string
	Audience   uint8
	TurnedDown []int64 // the Born of each value that is of no use
	Awaits     string  // the ID of a lease whose end the reply waits a while for
	TakesOver  string  // the ID of a lease that the owner is to take away
	Peeks      bool    // it wants no lease
}

// Outcome is the kind of a Verdict.
type Outcome uint8

// The outcomes. Only append.
const (
	Nothing Outcome = iota // ask again, unless it was a peek
	Offered
	Granted
	Taken
	Varies
)

// Verdict answers a Claim.
type Verdict struct {
	Outcome Outcome
	Value   Value  // if Offered
	Holder  Lease  // its ID and Stamp, if Taken
	Vary    string // if Varies
}

// Value is a response or a note.
type Value struct {
	Key           string
	Vary, Variant string // Variant is a digest, as in a Lease
	Born          int64
	Note          bool
	Stamp         string // no purge in this position has made it void
	Object        []byte // its stored form; see store.AppendObject
}

// Finish gives up a lease, and shares the result of its fetch.
type Finish struct {
	Lease
	Audience uint8
	Value    *Value
	TTL      time.Duration
	Replaces []int64 // the Born of each response that was known before the fetch
	Drop     bool    // those responses are out of date even if there is no Value
}

// Copy asks for the responses under some keys or, without any, for the hottest keys.
type Copy struct{ Keys []string }

// Copied answers a Copy.
type Copied struct {
	Keys   []string // the hottest, or those that there was no room for
	Values []Value
}

// How long each list may be.
const (
	maxRuns       = 4096
	maxEntries    = 1 << 16 // in all runs
	MaxTurnedDown = 16
	MaxKeys       = 50_000
	MaxValues     = 4096
)

func (m *Request) code(c *coder) {
	optional(c, &m.Sync)
	optional(c, &m.Claim)
	optional(c, &m.Renew)
	optional(c, &m.Finish)
	optional(c, &m.Copy)
}

func (m *Reply) code(c *coder) {
	c.text(&m.Error)
	optional(c, &m.Synced)
	optional(c, &m.Verdict)
	optional(c, &m.Copied)
}

func (m *Sync) code(c *coder) {
	c.text(&m.Held)
	codeRuns(c, &m.Runs)
	number(c, &m.Confirm.Log)
	number(c, &m.Confirm.Number)
	c.flag(&m.Leaving)
}

func (m *Synced) code(c *coder) {
	c.text(&m.Held)
	codeRuns(c, &m.Runs)
	c.flag(&m.More)
	c.flag(&m.Confirmed)
}

func codeRuns(c *coder, runs *[]ledger.Run) {
	room := maxEntries
	list(c, runs, maxRuns, func(run *ledger.Run) {
		c.group(func(c *coder) {
			number(c, &run.Log)
			number(c, &run.After)
			c.flag(&run.Trimmed)
			list(c, &run.Entries, room, func(e *ledger.Entry) {
				number(c, &e.At)
				c.bytes(&e.Body)
				c.require(len(e.Body) <= ledger.MaxBody)
			})
			c.require(run.After < 1<<62)
			room -= len(run.Entries)
		})
	})
}

func (m *Lease) code(c *coder) {
	c.text(&m.Key, &m.Variant, &m.ID, &m.Stamp)
	number(c, &m.Term)
}

func (m *Claim) code(c *coder) {
	c.group(m.Lease.code)
	c.text(&m.Vary, &m.Awaits, &m.TakesOver)
	number(c, &m.Audience)
	list(c, &m.TurnedDown, MaxTurnedDown, func(born *int64) { number(c, born) })
	c.flag(&m.Peeks)
}

func (m *Verdict) code(c *coder) {
	number(c, &m.Outcome)
	c.group(m.Value.code)
	c.group(m.Holder.code)
	c.text(&m.Vary)
}

func (m *Value) code(c *coder) {
	c.text(&m.Key, &m.Vary, &m.Variant, &m.Stamp)
	number(c, &m.Born)
	c.flag(&m.Note)
	c.bytes(&m.Object)
}

func (m *Finish) code(c *coder) {
	c.group(m.Lease.code)
	number(c, &m.Audience)
	optional(c, &m.Value)
	number(c, &m.TTL)
	list(c, &m.Replaces, MaxTurnedDown, func(born *int64) { number(c, born) })
	c.flag(&m.Drop)
}

func (m *Copy) code(c *coder) { list(c, &m.Keys, MaxKeys, func(key *string) { c.text(key) }) }

func (m *Copied) code(c *coder) {
	list(c, &m.Keys, MaxKeys, func(key *string) { c.text(key) })
	list(c, &m.Values, MaxValues, func(v *Value) { c.group(v.code) })
}
