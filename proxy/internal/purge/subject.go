package purge

import (
	"strings"

	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Subject is a response as a selector sees it.
type Subject struct {
	Marker bool // it is a pass marker, and not a response

	key  string
	tags Tags
	head message.Head
	// pending means that the response has not arrived, and may yet have any tags.
	pending bool

	// These are worked out from the key on first use.
	parts     keying.Parts
	canonical string
}

// Response returns the subject for a response under a key.
func Response(key string, tags Tags, head message.Head) Subject {
	return Subject{key: key, tags: tags, head: head}
}

// Pending returns the subject for a response that has not arrived. A purge covers
// it if it may cover that response.
func Pending(key string) Subject { return Subject{key: key, pending: true} }

func (sub *Subject) split() {
	if sub.parts.URL == "" {
		sub.parts = keying.Split(sub.key)
		sub.canonical = Canonical(sub.parts.Target)
	}
}

// Canonical gives the spellings of one target a single form, so that a purge
// finds /caf%C3%A9 as /café and ?q=a+b as ?q=a b. Escaped delimiters stay
// escaped: /a%2Fb is not /a/b.
func Canonical(target string) string {
	delimitsNothing := func(c byte) bool { return strings.IndexByte("/?&=#%", c) < 0 }
	return strings.ReplaceAll(message.NormaliseEscapes(target, delimitsNothing), "+", " ")
}
