package peerlist

import (
	"slices"
	"testing"
)

func TestParse(t *testing.T) {
	got, err := Parse([]string{"pods", "a.test:7", "[::1]", "::2", "[::3]:9"})
	if want := []Entry{{"pods", 0}, {"a.test", 7}, {"::1", 0}, {"::2", 0}, {"::3", 9}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	for _, items := range [][]string{nil, {"a:0"}, {"a:70000"}, {"a:b"}, {":7"}, {"a", "http://a:1"}} {
		if got, err := Parse(items); err == nil {
			t.Errorf("%q was read as %v", items, got)
		}
	}
}
