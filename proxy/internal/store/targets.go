package store

import (
	"unsafe"

	"github.com/larder-cache/larder/proxy/internal/purge"
)

// The index of targets lists the first few objects with a target under that target
// alone, by the posting inside each. Those that find this list full make up the
// target's crowd. Each of them is listed under the crowd, for purges that name no
// host, and under the target on each of its hosts. So a purge that names a host
// meets few objects of other hosts, and most objects pay nothing for that.

// maxUncrowded is how many objects are listed under a target alone.
const maxUncrowded = 8

// everyHost is the host in the term of a whole crowd.
const everyHost = ""

func (s *Store) linkTarget(o *Object, subject *purge.Subject) {
	target := s.targets.term(subject.Target())
	if s.targets.addIfFewer(maxUncrowded, target, &o.target, o) {
		return
	}
	var room [4]string
	hosts := append(subject.Hosts(room[:]), everyHost)
	postings := make([]posting, len(hosts))
	for i, host := range hosts {
		s.targets.add(s.targets.qualified(target, host), &postings[i], o)
	}
	o.target = posting{next: &postings[0], object: o}
}

func (s *Store) unlinkTarget(o *Object, subject *purge.Subject) {
	target := s.targets.term(subject.Target())
	if !o.inCrowd() {
		s.targets.remove(target, &o.target)
		return
	}
	var room [4]string
	hosts := append(subject.Hosts(room[:]), everyHost)
	postings := unsafe.Slice(o.target.next, len(hosts)) // linkTarget made as many, from the same key
	for i, host := range hosts {
		s.targets.remove(s.targets.qualified(target, host), &postings[i])
	}
	o.target = posting{}
}

// inCrowd reports whether o is stored as one of a crowd. Its own posting is then in
// no list, and points to the first of its others: an Object has no room for a slice.
func (o *Object) inCrowd() bool { return o.target.prev == nil && o.target.next != nil }

// targetTerms returns the terms under which a prepared selector's target is listed.
func (s *Store) targetTerms(sel *purge.Selector) (short, crowd term) {
	target := s.targets.term(sel.Target)
	return target, s.targets.qualified(target, sel.Host)
}
