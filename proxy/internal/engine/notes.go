package engine

import (
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Notes are what is kept under a key in the absence of a good response: a negative
// entry, a pass marker, or a memo for /explain.
//
// Anonymous requests share one slot for all three. Requests with credentials have a
// marker for their audience, so that pages for signed-in users never stop anonymous
// requests from collapsing, and a negative entry for each user.
//
// What a partial request learns is kept apart again, for requests of its form. Its
// validators or range may have provoked the answer, which a plain GET must not inherit.

// NoteLifetime is how long a marker or a memo lasts. It is longer than a long poll,
// so that those do not queue behind each other.
const NoteLifetime = 2 * time.Minute

// appendAudience extends a key to that of the request's marker or memo.
func (p *Plan) appendAudience(key []byte) []byte {
	switch p.Audience {
	case rfc9111.WithCookie:
		return keying.AppendFacet(key, "requests", "with Cookie")
	case rfc9111.Authorized:
		return keying.AppendFacet(key, "requests", "with Authorization")
	default:
		return key
	}
}

// appendCredentials extends a key to that of the request's negative entry.
func (p *Plan) appendCredentials(key []byte) []byte {
	if p.Audience == rfc9111.Anonymous {
		return key
	}
	return keying.AppendVariant(key, rfc9111.Credentials, &p.Header)
}

// credentials is a digest of the request's, and empty if it has none.
func (p *Plan) credentials() string { return string(p.appendCredentials(nil)) }

// appendForm extends the key of a note that a partial request has caused.
func (p *Plan) appendForm(key []byte, partial bool) []byte {
	if !partial {
		return key
	}
	return keying.AppendFacet(key, "form", p.form())
}

func (p *Plan) appendNegativeKey(dst []byte, partial bool) []byte {
	return p.appendCredentials(p.appendForm(append(dst, p.Key...), partial))
}

func (p *Plan) appendMarkerKey(dst []byte, partial bool) []byte {
	return p.appendAudience(p.appendForm(append(dst, p.Key...), partial))
}

// negativeKey shares no memory with the plan.
func (p *Plan) negativeKey(partial bool) string { return string(p.appendNegativeKey(nil, partial)) }

// findNotes sets t.marker, and returns the negative entry that applies to the
// request, if any. The caller must release it.
func (t *transaction) findNotes() (negative *store.Object) {
	t.marker.Release()
	t.marker = nil
	negative = t.findNotesOfForm(false)
	if negative == nil && t.plan.partial() {
		negative = t.findNotesOfForm(true)
	}
	return negative
}

func (t *transaction) findNotesOfForm(partial bool) (negative *store.Object) {
	find := func(appendKey func([]byte, bool) []byte) *store.Object {
		t.noteKey = appendKey(t.noteKey[:0], partial)
		return t.engine.Store.Note(message.Borrow(t.noteKey), &t.selector, t.result.Time)
	}
	note := find(t.plan.appendMarkerKey)
	if note != nil && note.Kind == store.Marker && (note.Stamp == 0 || note.Stamp == t.plan.Policy.Stamp) { // Another policy may store it.
		t.marker.Release()
		t.marker = note.Pin()
	}
	if t.plan.Audience != rfc9111.Anonymous {
		note.Release()
		note = find(t.plan.appendNegativeKey)
	}
	return t.engine.asNegative(note, t.plan, t.result.Time)
}

// asNegative returns a note if it is a negative entry that the plan's policy still has in
// force. It takes over the pin on the note, which may be nil.
func (e *Engine) asNegative(note *store.Object, plan *Plan, now time.Time) *store.Object {
	if note == nil || note.Kind != store.Negative {
		note.Release()
		return nil
	}
	return e.Store.UnderPolicy(note, plan.Policy).IfFresh(now)
}

// noteUnstored stores a note of why a response was not stored, and returns it.
func (e *Engine) noteUnstored(plan *Plan, selector *store.VariantSelector, got *fetched, reason vocab.Reason, since purge.Position) *store.Object {
	got.parseTags()
	note := newNote(string(plan.appendMarkerKey(nil, got.partial)), reason, got.Status, got.tags, e.Now())
	note.Stamp = plan.Policy.Stamp
	switch {
	case got.failsCondition():
		note.Kind = store.Memo
	case reason == vocab.TooLarge || reason == vocab.TooSlow: // another variant may be small enough
		note.Extra = got.variant(selector).Extra
		note.Tags = got.tags
		note.Compact()
	}
	e.Store.Put(note, since, nil)
	return note
}

// removeNote removes the request's note, once a response has shown it to be wrong.
func (f *fill) removeNote() {
	f.noteKey = f.plan.appendMarkerKey(f.noteKey[:0], false)
	if note := f.engine.Store.Note(message.Borrow(f.noteKey), &f.selector, f.engine.Now()); note != nil {
		f.engine.Store.Remove(note)
		note.Release()
	}
}

// newNote returns a marker if the next response is likely to meet the same fate, and
// otherwise a memo. It has no body, so it need not be released.
func newNote(key string, reason vocab.Reason, status int, tags purge.Tags, now time.Time) *store.Object {
	note := &store.Object{
		Key: key, Kind: store.Marker, Reason: reason, Status: uint16(status), Born: now.UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: NoteLifetime}, Extra: store.NewExtra(),
	}
	note.Tags = tags
	switch reason {
	case vocab.NoMemory, vocab.NotAdmitted, vocab.Purged, vocab.Truncated:
		note.Kind = store.Memo
	default:
	}
	return note.Compact()
}
