package proxy

import (
	"time"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// Notes are what is kept under a key in the absence of a good response: a
// negative entry, a pass marker, or a memo for /explain.
//
// Anonymous requests share one slot for all three. Requests with credentials
// have a marker for their audience, so that pages for signed-in users never stop
// anonymous requests from collapsing, and a negative entry for each user.

// noteLifetime is how long a marker or a memo lasts. It is longer than a long
// poll, so that those do not queue behind each other.
const noteLifetime = 2 * time.Minute

// appendAudience extends a key to that of its marker.
func appendAudience(key []byte, audience rfc9111.Audience) []byte {
	switch audience {
	case rfc9111.WithCookie:
		return keying.AppendFacet(key, "requests", "with Cookie")
	case rfc9111.Authorized:
		return keying.AppendFacet(key, "requests", "with Authorization")
	default:
		return key
	}
}

// appendCredentials extends a key to that of its negative entry.
func appendCredentials(key []byte, audience rfc9111.Audience, h message.Header) []byte {
	if audience == rfc9111.Anonymous {
		return key
	}
	return keying.AppendVariant(key, "authorization,cookie,"+apiKeys, &h)
}

// notes returns the negative entry and the marker that apply to the request.
func (x *exchange) notes() (negative, marker *store.Response) {
	x.noteBuf = appendAudience(append(x.noteBuf[:0], x.key...), x.audience)
	note := x.p.store.Note(message.Borrow(x.noteBuf), &x.asker, x.now)
	if note != nil && note.Kind == store.Marker {
		marker = note
	}
	if x.audience != rfc9111.Anonymous {
		x.noteBuf = appendCredentials(append(x.noteBuf[:0], x.key...), x.audience, x.asker.Header)
		note = x.p.store.Note(message.Borrow(x.noteBuf), &x.asker, x.now)
	}
	if note != nil && note.Kind == store.Negative {
		negative = note
	}
	return negative, marker
}

func markerKey(key string, audience rfc9111.Audience) string {
	if audience == rfc9111.Anonymous {
		return key
	}
	return string(appendAudience([]byte(key), audience))
}

// newNote records why a response was not stored. It is a marker if the next
// response is likely to meet the same fate, and otherwise a memo.
func newNote(reason vocab.Reason, status int, tags store.Tags, now time.Time) *store.Response {
	note := &store.Response{
		Kind: store.Marker, Reason: reason, Status: uint16(status), Born: now.UnixNano(),
		Freshness: rfc9111.Freshness{Lifetime: noteLifetime}, Extra: &store.Extra{Tags: tags},
	}
	switch reason {
	case vocab.NoMemory, vocab.NotAdmitted, vocab.Purged, vocab.Truncated:
		note.Kind = store.Memo
	default:
	}
	return note.Compact()
}
