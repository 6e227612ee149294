package purge

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

func TestTagLimits(t *testing.T) {
	var many []string
	for i := range 4097 {
		many = append(many, fmt.Sprint(i))
	}
	for value, want := range map[string]bool{
		strings.Repeat("x", 1024): true, strings.Repeat("x", 1025): false, strings.Repeat("x ", 5000): true,
		strings.Join(many[1:], ","): true, strings.Join(many, ","): false,
	} {
		if _, ok := ParseTags(message.Header{{Name: "xkey", Value: value}}, ""); ok != want {
			t.Errorf("%.20q, %d bytes: kept = %v", value, len(value), ok)
		}
	}
}

func FuzzTags(f *testing.F) {
	f.Add("node1 node12,\tnode1", `"a b", c`)
	f.Add("", `%"a%0ab", (1), @`)
	f.Fuzz(func(t *testing.T, vendor, groups string) {
		h, err := message.ParseHeader("Surrogate-Key: " + vendor + "\nCache-Groups: " + groups)
		if err != nil || len(h) != 2 || !h.Has("Cache-Groups") {
			return
		}
		tags, ok := ParseTags(h, "")
		want, wellFormed := parseGroups(h, "Cache-Groups")
		for tag := range strings.SplitSeq(strings.NewReplacer(" ", ",", "\t", ",").Replace(h[0].Value), ",") {
			if tag != "" {
				want = append(want, tag)
			}
		}
		slices.Sort(want)
		got := slices.Sorted(tags.All())
		if ok && (!wellFormed || !slices.Equal(got, slices.Compact(want)) || tags.Len() != len(got)) {
			t.Errorf("got %q, want %q", tags, want)
		}
		if kept, _ := ParseTags(nil, tags); ok && kept != tags {
			t.Errorf("a bare 304 turned %q into %q", tags, kept)
		}
	})
}

func FuzzCanonicalTarget(f *testing.F) {
	f.Add("/caf%C3%a9/a%2fb?q=a+b%26", "café au/lait")
	f.Add("/100%", "%41")
	f.Fuzz(func(t *testing.T, target, word string) {
		got := Canonical(target)
		for _, delimiter := range []string{"/", "?", "&", "=", "#"} {
			if strings.Count(got, delimiter) != strings.Count(target, delimiter) {
				t.Errorf("%q became %q", target, got)
			}
		}
		if want, err := url.QueryUnescape(target); err == nil {
			meant, err := url.QueryUnescape(got)
			if err != nil || meant != strings.ReplaceAll(want, "+", " ") || Canonical(got) != got {
				t.Errorf("%q became %q, which means %q, %v", target, got, meant, err)
			}
			if !strings.HasPrefix(Canonical(target+word), got) {
				t.Errorf("the prefix %q misses %q", target, target+word)
			}
		}
		var escaped strings.Builder
		for _, c := range []byte(word) {
			fmt.Fprintf(&escaped, "%%%02x", c)
		}
		if a, b := Canonical(escaped.String()), Canonical(url.QueryEscape(word)); a != b {
			t.Errorf("two spellings of %q became %q and %q", word, a, b)
		}
	})
}
