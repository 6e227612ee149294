package store

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store/disk"
)

// MaxVariants is how many objects one key holds, in memory as on the disk.
const MaxVariants = disk.MaxVariants

// VariantSelector is a request as far as choosing a variant goes. One goroutine
// uses it at a time, and it allocates nothing once its scratch space has grown.
type VariantSelector struct {
	Header message.Header
	// Analytics, if Header has analytics cookies, is the patterns for their names.
	// Such cookies select no variant.
	Analytics *wildcard.Set

	scratch, cookies []byte
}

// Line implements keying.Header.
func (v *VariantSelector) Line(name string, from int) (value string, next int, ok bool) {
	if v.Analytics == nil || name != "cookie" {
		return v.Header.Line(name, from)
	}
	if from > 0 {
		return "", from, false
	}
	v.cookies = v.cookies[:0]
	for pair := range v.Header.Cookies {
		if !rfc9111.IsAnalytics(v.Analytics, pair) {
			v.cookies = append(append(v.cookies, pair...), "; "...)
		}
	}
	return strings.TrimSuffix(message.Borrow(v.cookies), "; "), 1, len(v.cookies) > 0
}

// Variant returns the variant that the request selects under a canonical Vary.
// It is valid until the selector is used again.
func (v *VariantSelector) Variant(vary string) string {
	v.scratch = keying.AppendVariant(v.scratch[:0], vary, v)
	return message.Borrow(v.scratch)
}

// Alias is Variant by first choice of language; see keying.AppendLanguageVariant.
func (v *VariantSelector) Alias(vary, language string) string {
	v.scratch, _ = keying.AppendLanguageVariant(v.scratch[:0], vary, v, language)
	return message.Borrow(v.scratch)
}

// Selects reports whether o is a variant for this request.
func (v *VariantSelector) Selects(o *Object) bool { return v.choose([]*Object{o}) != nil }

// choose picks the first variant that the request selects, an exact match before
// an alias.
func (v *VariantSelector) choose(variants []*Object) *Object {
	var vary, variant string
	for _, o := range variants {
		if o.Vary != vary {
			vary, variant = o.Vary, v.Variant(o.Vary)
		}
		if o.Variant == variant {
			return o
		}
	}
	for _, o := range variants {
		if o.Alias != "" && o.Alias == v.Alias(o.Vary, "") {
			return o
		}
	}
	return nil
}

func (o *Object) sameVariant(other *Object) bool {
	return o.Vary == other.Vary && o.Variant == other.Variant
}

// supersedes reports whether o takes the place of an older object under its key.
// A response that does not vary has no other variants beside it.
func (o *Object) supersedes(old *Object) bool {
	return o.Vary == "" || old.Vary == "" || o.sameVariant(old)
}

// variantToEvict picks the variant to drop from a key that has too many: the oldest,
// except that one which was used since the last time gets a second chance.
func variantToEvict(variants []*Object) *Object {
	for _, o := range slices.Backward(variants[1:]) {
		if !o.used.Swap(false) {
			return o
		}
	}
	return variants[0]
}
