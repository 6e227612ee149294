package store

import (
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// Asker is a request as far as choosing a variant goes. One goroutine uses it
// at a time, and it allocates nothing once its scratch space has grown.
type Asker struct {
	Header message.Header

	scratch []byte
}

// Variant returns the variant that the request selects under a canonical Vary.
// It is valid until the Asker is used again.
func (a *Asker) Variant(vary string) string {
	a.scratch = keying.AppendVariant(a.scratch[:0], vary, &a.Header)
	return message.Borrow(a.scratch)
}

// Alias is Variant by first choice of language; see keying.AppendLanguageVariant.
func (a *Asker) Alias(vary, language string) string {
	a.scratch, _ = keying.AppendLanguageVariant(a.scratch[:0], vary, &a.Header, language)
	return message.Borrow(a.scratch)
}

// Selects reports whether r is a variant for this request.
func (a *Asker) Selects(r *Response) bool {
	return r.Variant == a.Variant(r.Vary) || r.Alias != "" && r.Alias == a.Alias(r.Vary, "")
}

// choose picks the newest variant that the request selects, an exact match
// before an alias.
func (a *Asker) choose(first *Response) *Response {
	var vary, variant string
	for r := first; r != nil; r = r.next.Load() {
		if r.Vary != vary {
			vary, variant = r.Vary, a.Variant(r.Vary)
		}
		if r.Variant == variant {
			return r
		}
	}
	for r := first; r != nil; r = r.next.Load() {
		if r.Alias != "" && r.Alias == a.Alias(r.Vary, "") {
			return r
		}
	}
	return nil
}
