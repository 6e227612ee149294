// Package purge says which responses a purge covers: its selectors, the tags and
// plugin dialects that they come from, and the log by which a fetch in flight
// learns of them. It removes nothing itself.
package purge

import "slices"

// Purge removes the responses that any of its selectors picks. The fleet's log
// stores its JSON form.
type Purge struct {
	Selectors []Selector `json:"selectors"`
	Soft      bool       `json:"soft,omitempty"` // make them stale instead
	// KeepMarkers spares the notes that say why a URL is not cached. A write changes
	// a page, but seldom whether it can be shared.
	KeepMarkers bool `json:"keep_markers,omitempty"`
}

// Everything returns the purge of all responses.
func Everything() Purge { return Purge{Selectors: []Selector{{}}} }

// Prepared returns the purge in the form that Covers expects.
func (p Purge) Prepared() Purge {
	p.Selectors = slices.Clone(p.Selectors)
	for i, sel := range p.Selectors {
		p.Selectors[i] = sel.prepared()
	}
	return p
}

// Covers reports whether a prepared purge picks the subject.
func (p *Purge) Covers(sub *Subject) bool {
	if p.KeepMarkers && sub.Marker {
		return false
	}
	for i := range p.Selectors {
		if sel := &p.Selectors[i]; sel.coversKey(sub) && sel.coversResponse(sub) {
			return true
		}
	}
	return false
}
