package soak

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"
)

// Visit is what a client asks for, and what was true before it did. The oracle
// compares with nothing later, so no delay can cause a false alarm.
type Visit struct {
	Page    *Page
	Replica int
	Method  string // GET, HEAD or PUT
	Header  http.Header
	Leaves  bool // the client stops reading on purpose, perhaps before the head
	Dawdles bool // it reads slowly

	language, user string
	validator      string
	seeks          bool // the range may start beyond the body
	first, last    int  // the bounds of the range, if last is positive

	began              time.Duration
	purged, softPurged int64
	seen               int64 // the newest version that any client had had from the cache

	id                string
	crowd             *Crowd       // nil unless it is part of one
	arrivals, changed atomic.Int32 // how often it reached the site, and how often in an altered form
}

// NewVisit returns a request that is about to be sent to a replica.
func (s *Site) NewVisit(random *rand.Rand, replica int) *Visit {
	oneOf := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	return s.complete(random, &Visit{
		Page: s.pick(random), Replica: replica, language: oneOf("en", "de", "fr"), user: oneOf("nobody", "nobody", "a", "b", "c"),
	})
}

// complete chooses what a visitor asks of a page, and how.
func (s *Site) complete(random *rand.Rand, v *Visit) *Visit {
	p, codings := v.Page, [...]string{"identity", "identity", "identity", "gzip", "br", "zstd"}
	v.Method = http.MethodGet
	v.Header = http.Header{"Accept-Language": {v.language}, "Accept-Encoding": {codings[random.IntN(len(codings))]}}
	if v.user == "c" {
		v.Header.Set("Authorization", "Bearer c")
	} else if v.user != "nobody" {
		v.Header.Set("Cookie", "user="+v.user)
	}
	switch n := random.IntN(200); {
	case n < 10 && v.crowd != nil:
	case n == 0:
		v.Method = http.MethodPut
		return v
	case n < 10:
		v.Method = http.MethodHead
	case n < 35:
		v.first = random.IntN(2) * random.IntN(16) // Every body is longer than this.
		if p.fields.Get("Accept-Ranges") != "" && v.crowd == nil && random.IntN(2) == 0 {
			v.first, v.seeks = random.IntN(p.largest/2), true
		}
		v.last = v.first + 1 + random.IntN(p.largest)
		v.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", v.first, v.last))
	case n < 60:
		v.validator = p.edition(v.language, v.user, p.version.Load()-random.Int64N(2)).etag()
		v.Header.Set("If-None-Match", v.validator)
	}
	switch manner := random.IntN(100); {
	case manner < 3 && v.crowd == nil:
		v.Leaves = true
		s.Counts.Add("requests", "disconnecting")
	case manner >= 96:
		v.Dawdles = true
		s.Counts.Add("requests", "slow")
	}
	v.began, v.purged, v.softPurged = s.now(), p.purged.Load(), p.softPurged.Load()
	v.seen, v.id = p.seenBy(v.language, v.user).Load(), strconv.FormatUint(s.visits.Add(1), 10)
	v.Header["X-Visit"] = []string{v.id}
	s.open.Store(v.id, v)
	return v
}

// Wrote tells the oracle that a PUT was answered with this header, and so has
// purged its page at every replica.
func (v *Visit) Wrote(header http.Header) {
	if version, err := strconv.ParseInt(header.Get("X-Version"), 10, 64); err == nil {
		v.Page.purged.raise(version)
	}
}
