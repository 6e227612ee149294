package index

import (
	"hash/maphash"
	"sync"
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// Targets finds objects by their target, on one host or on all.
//
// It lists the first few objects with a target under that target alone, by the posting
// inside each. Those that find this short list full make up the target's crowd. Each of them
// is listed under the crowd, for purges that name no host, and under the target on each of
// its hosts. So a purge that names a host meets few objects of other hosts, and most objects
// pay nothing for that.
type Targets[T any] struct{ lists[T] }

// MaxUncrowded is how many objects are listed under a target alone.
const MaxUncrowded = 8

// everyHost is the host in the term of a whole crowd.
const everyHost = ""

// NewTargets returns an empty index.
func NewTargets[T any]() *Targets[T] { return &Targets[T]{lists[T]{seed: maphash.MakeSeed()}} }

// onHost returns the term for the part of a target's crowd that is on a host.
func (x *Targets[T]) onHost(target term, host string) term { return 31*target + x.term(host) + 1 }

// Add lists an object under the target of its subject. own is the posting inside it.
func (x *Targets[T]) Add(o *T, own *Posting[T], subject *purge.Subject) {
	target := x.term(subject.Target())
	if x.addIfFewer(MaxUncrowded, target, own, o) {
		return
	}
	var room [4]string
	hosts := append(subject.Hosts(room[:]), everyHost)
	postings := make([]Posting[T], len(hosts))
	for i, host := range hosts {
		x.add(x.onHost(target, host), &postings[i], o)
	}
	*own = Posting[T]{next: &postings[0], object: o}
}

// Remove undoes the Add that was given this posting and this subject.
func (x *Targets[T]) Remove(own *Posting[T], subject *purge.Subject) {
	target := x.term(subject.Target())
	if !own.InCrowd() {
		x.remove(target, own)
		return
	}
	var room [4]string
	hosts := append(subject.Hosts(room[:]), everyHost)
	postings := unsafe.Slice(own.next, len(hosts)) // Add made as many, from the same subject
	for i, host := range hosts {
		x.remove(x.onHost(target, host), &postings[i])
	}
	*own = Posting[T]{}
}

// InCrowd reports whether Targets has listed the posting's object as one of a crowd. The
// posting is then in no list itself, and points to the first of the object's others, which
// saves every object the room for a slice.
func (p *Posting[T]) InCrowd() bool { return p.prev == nil && p.next != nil }

// Find is Tags.Find for a canonical target on a host, or on any host if that is empty.
func (x *Targets[T]) Find(host, target string, held sync.Locker) (found []*T, interrupted bool) {
	// A replacement may move between the short list and the crowd. So the short list, which
	// is less than a batch, is read in the same hold of the lock as the end of the crowd.
	short := x.term(target)
	found, interrupted = x.read(nil, x.onHost(short, host), held)
	found, _ = x.read(found, short, held)
	return found, interrupted
}
