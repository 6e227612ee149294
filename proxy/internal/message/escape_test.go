package message

import (
	"net/url"
	"testing"
)

func TestEscapesThatAreKept(t *testing.T) {
	notSlash := func(c byte) bool { return c != '/' }
	for _, tc := range []struct{ text, unescaped, normalised string }{
		{"/caf%c3%A9", "/café", "/café"},
		{"/a%2fb%20", "/a%2fb ", "/a%2Fb "},
		{"100% %zz %4", "100% %zz %4", "100% %zz %4"},
		{"%%32f %2541", "%2f %41", "%2f %41"},
	} {
		if got := Unescape(tc.text, notSlash); got != tc.unescaped {
			t.Errorf("Unescape(%q) = %q, want %q", tc.text, got, tc.unescaped)
		}
		if got := NormaliseEscapes(tc.text, notSlash); got != tc.normalised {
			t.Errorf("NormaliseEscapes(%q) = %q, want %q", tc.text, got, tc.normalised)
		}
	}
}

func TestEscapeEncodesOnlyTheChosenBytes(t *testing.T) {
	unprintable := func(c byte) bool { return c <= ' ' || c >= 0x7f }
	for text, want := range map[string]string{
		"":           "",
		"/a%2fb?c=d": "/a%2fb?c=d",
		"/café \t":   "/caf%C3%A9%20%09",
		"\xff":       "%FF",
	} {
		if got := Escape(text, unprintable); got != want {
			t.Errorf("Escape(%q) = %q, want %q", text, got, want)
		}
	}
}

func FuzzUnescapeAgreesWithNetURL(f *testing.F) {
	f.Add("/caf%C3%a9+%2f")
	f.Fuzz(func(t *testing.T, text string) {
		if want, err := url.PathUnescape(text); err == nil && Unescape(text, AnyByte) != want {
			t.Errorf("%q became %q, want %q", text, Unescape(text, AnyByte), want)
		}
	})
}
