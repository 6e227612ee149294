// Package purge says which responses a purge covers: its selectors, the tags and
// plugin dialects that they come from, and the log by which a fetch in flight
// learns of them. It removes nothing itself.
package purge

// Purge removes the responses that any of its selectors picks. The fleet's log
// stores its JSON form.
type Purge struct {
	Selectors []Selector `json:"selectors"`
	Soft      bool       `json:"soft,omitempty"` // make them stale instead
	// KeepMarkers spares the notes that say why a URL is not cached. A write changes
	// a page, but seldom whether it can be shared. A replica that does not know the
	// field drops them, which costs only some waiting.
	KeepMarkers bool `json:"keep_markers,omitempty"`

	prepared bool
	lookup   *lookup // if it is prepared and has many selectors
}

// Everything returns the purge of all responses.
func Everything() Purge { return Purge{Selectors: []Selector{{}}} }

// fewSelectors is how many selectors are tried in turn, rather than looked up.
const fewSelectors = 4

// Prepared returns the purge in the form that Covers expects, with each selector
// once. Its selectors must not be changed afterwards.
func (p Purge) Prepared() Purge {
	if p.prepared {
		return p
	}
	given := p.Selectors
	p.Selectors, p.prepared = make([]Selector, 0, len(given)), true
	seen := make(map[SelectorID]bool, len(given))
	for _, sel := range given {
		sel = sel.prepared()
		if id := sel.ID(); !seen[id] {
			seen[id] = true
			p.Selectors = append(p.Selectors, sel)
		}
	}
	if len(p.Selectors) > fewSelectors {
		p.lookup = newLookup(p.Selectors)
	}
	return p
}

// Covers reports whether a prepared purge picks the subject. Only selectors with
// patterns make that take longer as their number grows.
func (p *Purge) Covers(sub *Subject) bool {
	if p.KeepMarkers && sub.Marker {
		return false
	}
	if p.lookup != nil {
		return p.lookup.covers(sub)
	}
	return anyCovers(p.Selectors, sub)
}

func anyCovers(selectors []Selector, sub *Subject) bool {
	for i := range selectors {
		if sel := &selectors[i]; sel.coversKey(sub) && sel.coversResponse(sub) {
			return true
		}
	}
	return false
}
