package redis

import (
	"slices"
	"time"

	"github.com/larder-cache/larder/proxy/internal/fleet"
)

// roster is the members at one heartbeat. It never changes.
type roster struct {
	count int
	names []string // the first hundred
	mixed bool     // some member knows only the former keys of responses
	at    time.Time

	// former is the roster from before Redis lost the members. Those on it may be
	// serving still, though they have not signed in again.
	former *roster
}

// next returns the roster that follows r. If this replica had to be added to it,
// others may be missing too.
func (r *roster) next(count, upgraded int, names []string, added bool) *roster {
	next := &roster{count: count, names: union(names), mixed: upgraded < count, at: time.Now(), former: r.former}
	if added {
		next.former = &roster{names: union(r.names, r.missing()), at: r.at}
	}
	return next
}

func (r *roster) missing() []string {
	if r.former == nil || time.Since(r.former.at) > fleet.MemberTTL {
		return nil
	}
	return r.former.names
}

// live returns who must confirm a purge, given the members that Redis lists now.
func (r *roster) live(listed []string, self string) []string {
	if slices.Contains(listed, self) {
		return union(listed, r.missing())
	}
	return union(listed, r.missing(), r.names, []string{self})
}

func union(lists ...[]string) []string {
	all := append([]string{}, slices.Concat(lists...)...)
	slices.Sort(all)
	return slices.Compact(all)
}
