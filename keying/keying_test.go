package keying

import (
	"maps"
	"net/textproto"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unsafe"
)

// lines is a request's header, each line written as "Name: value".
type lines []string

func (h lines) Line(name string, from int) (string, int, bool) {
	for i := from; i < len(h); i++ {
		if n, value, _ := strings.Cut(h[i], ": "); strings.EqualFold(n, name) {
			return value, i + 1, true
		}
	}
	return "", len(h), false
}

// field makes one line called name of each line of values.
func field(name, values string) (h lines) {
	for value := range strings.SplitSeq(values, "\n") {
		h = append(h, name+": "+textproto.TrimString(value))
	}
	return h
}

func variant(vary string, h lines) string { return string(AppendVariant(nil, Vary(vary), h)) }

func TestKey(t *testing.T) {
	key := AppendFacet(AppendKey(nil, "https", "Example.COM:8443", "/A%2f/../b?Q=//x"), "X-Proto", "Http")
	want := Parts{"https://example.com:8443/A%2f/../b?Q=//x", "example.com:8443", "/A%2f/../b?Q=//x", "x-proto=Http"}
	if got := Split(string(key)); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	const digest = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad" // of "abc", FIPS 180
	if got := string(AppendSecret([]byte("k"), "Body", "abc")); got != "k\nbody="+digest {
		t.Errorf("AppendSecret = %q", got)
	}
}

func TestVariant(t *testing.T) {
	const coding, language = "Accept-Encoding", "Accept-Language"
	for _, c := range []struct {
		name, a, b string
		same       bool
	}{
		{"Foo", "1, 2", "1 ,\t2", true},
		{"Foo", "1, 2", "1\n2", true},
		{"Foo", "1, 2", "2, 1", false},
		{"Foo", "a", "A", false},
		{"Foo", "a b", "ab", false},
		{"Foo", `"1, 2"`, `"1,2"`, false},
		{"Foo", `"\", 2"`, `"\",2"`, false},
		{"Cookie", "a=1, b", "a=1,b", false},
		{"Cookie", "a=1\nb=2", "a=1b=2", false},
		{coding, "gzip, br", "BR;q=0.5,,gzip ; Q=1.000", true},
		{coding, "gzip", "gzip, br", false},
		{coding, "gzip", "gzip;q=0", false},
		{coding, "gzip", "gzip, identity;q=0", false},
		{coding, "gzip;q=0", "gzip;q=0.001", false},
		{coding, "gzip;q=0", "gzip;q=0, gzip", false},
		// An application may read these weights and names otherwise than Larder would.
		{coding, "gzip;q=0", "gzip;q=0.0004", false},
		{coding, "gzip;q=0", "gzip;q=1e-9", false},
		{coding, "gzip", "gzip;q=0x1p0", false},
		{coding, `"a,gzip,b"`, `"a,b",gzip`, false},
		{language, "en, de;q=0.5", "DE;q=0.50, En", true},
		{language, "en, de;q=0.5", "de, en;q=0.5", false},
		{language, "en", "en-GB", false},
	} {
		if same := variant(c.name, field(c.name, c.a)) == variant(c.name, field(c.name, c.b)); same != c.same {
			t.Errorf("%s %q and %q: same variant = %v", c.name, c.a, c.b, same)
		}
	}
	for _, name := range []string{"Foo", "Cookie", coding, language} {
		if variant(name, nil) == variant(name, field(name, "")) {
			t.Errorf("an absent %s matches an empty one", name)
		}
	}
	for _, name := range []string{"Cookie", "Authorization", "X-Api-Key"} {
		if v := variant(name, field(name, "hunter2")); strings.Contains(v, "hunter2") {
			t.Errorf("the variant %q shows a credential", v)
		}
	}
}

func TestLanguageVariant(t *testing.T) {
	for _, c := range []struct{ accept, language, want string }{
		{"de, en;q=0.5", "", "de"},
		{"de;q=0.9, en;q=0.5", "DE", "de"},
		{"de, en", "en", "en"},
		{"de, en", "", ""},
		{"de, en;q=0.5", "en", ""},
		{"de;q=0", "de", ""},
		{"de;q=2", "de", ""},
		{"*", "", ""},
	} {
		got, ok := AppendLanguageVariant(nil, "accept-language", field("Accept-Language", c.accept), c.language)
		if ok != (c.want != "") || ok && string(got) != variant("Accept-Language", field("Accept-Language", c.want)) {
			t.Errorf("%+v: got %q, %v", c, got, ok)
		}
	}
}

func TestCoding(t *testing.T) {
	for accept, want := range map[string]string{
		"": "", "deflate": "", "GZIP": "gzip", "gzip, br": "br", "gzip, br;q=0.9": "gzip", "*": "br",
		"*, br;q=0": "gzip", "*;q=0": "", "identity, gzip;q=0.5": "", "identity, gzip": "gzip", "gzip;q=x": "",
	} {
		if got := Coding(field("Accept-Encoding", accept), []string{"br", "gzip"}); got != want {
			t.Errorf("Accept-Encoding %q: got %q, want %q", accept, got, want)
		}
	}
}

func TestAppendAllocatesNothing(t *testing.T) {
	var h Header = lines{
		"Accept-Encoding: gzip, br;q=0.5, zstd;q=0", "Accept-Language: de-CH, de;q=0.9, *;q=0.1", "Cookie: a=1", "Foo: 1, 2",
	}
	var odd Header = lines{"Accept-Encoding: gzip;q=x", "Accept-Language: " + strings.Repeat("a", 99) + ", en"}
	const vary = "accept-encoding,accept-language,cookie,foo"
	dst := make([]byte, 0, 1024)
	for name, call := range map[string]func(){
		"AppendKey":             func() { AppendKey(dst, "http", "Example.com", "/") },
		"AppendFacet":           func() { AppendFacet(dst, "Name", "value") },
		"AppendSecret":          func() { AppendSecret(dst, "Name", "value") },
		"AppendVariant":         func() { AppendVariant(dst, vary, h) },
		"AppendVariant, odd":    func() { AppendVariant(dst, vary, odd) },
		"AppendLanguageVariant": func() { AppendLanguageVariant(dst, vary, h, "") },
	} {
		if n := testing.AllocsPerRun(20, call); n != 0 {
			t.Errorf("%s allocates %v times", name, n)
		}
	}
}

// A stored Vary that pointed into the upstream's header would keep all of it alive.
func TestVaryIsACopy(t *testing.T) {
	if name := "accept-encoding"; unsafe.StringData(Vary(name)) == unsafe.StringData(name) {
		t.Error("Vary returns its argument's bytes")
	}
}

func FuzzVary(f *testing.F) {
	f.Add("Foo, accept-Encoding", "foo,,\tBar")
	f.Fuzz(func(t *testing.T, a, b string) {
		vary := Vary(a + "," + b)
		if Vary(vary) != vary || Vary(b+" , "+a+","+b) != vary {
			t.Errorf("%q depends on order, spacing or repeats", vary)
		}
		for _, name := range strings.FieldsFunc(a, func(r rune) bool { return strings.ContainsRune(", \t", r) }) {
			if !slices.Contains(strings.Split(vary, ","), strings.ToLower(name)) {
				t.Errorf("%q has lost %q", vary, name)
			}
		}
	})
}

var weighted = regexp.MustCompile("^[ \t]*([-!#$%&'*+.^_`|~0-9A-Za-z]+)[ \t]*(?:;[ \t]*[qQ]=(0(?:\\.[0-9]{0,3})?|1(?:\\.0{0,3})?)[ \t]*)?$")

// weights reads a list by the grammar of RFC 9110 section 12.4.2, or returns nil.
func weights(h lines) map[string]float64 {
	found := map[string]float64{}
	for _, line := range h {
		_, list, _ := strings.Cut(line, ": ")
		for member := range strings.SplitSeq(list, ",") {
			if m := weighted.FindStringSubmatch(member); m != nil {
				q, err := strconv.ParseFloat(m[2], 64)
				if err != nil {
					q = 1
				}
				found[strings.ToLower(m[1])] = q
			} else if strings.Trim(member, " \t") != "" {
				return nil
			}
		}
	}
	return found
}

func FuzzSameVariantAcceptsTheSame(f *testing.F) {
	f.Add("gzip, br;q=0", "BR;q=0.0\ngzip;q=0.3")
	f.Add("gzip;q=0", "gzip;q=0.0001")
	f.Add("en", "en, ;q=0")
	f.Fuzz(func(t *testing.T, a, b string) {
		for name, alike := range map[string]func(p, q float64) bool{
			"Accept-Encoding": func(p, q float64) bool { return (p > 0) == (q > 0) },
			"Accept-Language": func(p, q float64) bool { return p == q },
		} {
			ha, hb := field(name, a), field(name, b)
			v := variant(name, ha)
			wa, wb := weights(ha), weights(hb)
			if v == variant(name, hb) && ((wa == nil) != (wb == nil) || !maps.EqualFunc(wa, wb, alike)) {
				t.Errorf("%s: %v and %v share the variant %q", name, wa, wb, v)
			}
			// The canonical form is itself a request with that variant.
			if _, list, _ := strings.Cut(v, "="); !strings.HasPrefix(list, ";") {
				if wc := weights(field(name, list)); wa == nil || !maps.EqualFunc(wa, wc, alike) {
					t.Errorf("%s: %q became %q", name, a, list)
				}
			}
		}
		h := field("Accept-Encoding", a)
		if w := weights(h); Coding(h, []string{"gzip"}) != "" {
			if q, named := w["gzip"]; named && q == 0 || !named && w["*"] == 0 {
				t.Errorf("%q does not accept gzip", a)
			}
		}
	})
}
