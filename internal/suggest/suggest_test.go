package suggest

import "testing"

func TestName(t *testing.T) {
	known := []string{"cache-size", "default-ttl", "max-ttl", "redis-url"}
	for typed, want := range map[string]string{
		"--cache-szie": "cache-size", "CACHESIZE": "cache-size", "MAX_TLL": "max-ttl", "ttl": "default-ttl", "redis": "redis-url", "banana": "", "--": "",
	} {
		if got := Name(typed, known); got != want {
			t.Errorf("%q: got %q, want %q", typed, got, want)
		}
	}
}

func TestKey(t *testing.T) {
	for typed, want := range map[string]string{"tll": "ttl", "Cookie": "cookies", "banana": ""} {
		if got := Key(typed, []string{"cookies", "ttl"}); got != want {
			t.Errorf("%q: got %q, want %q", typed, got, want)
		}
	}
}
