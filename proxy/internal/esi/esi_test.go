package esi

import (
	"testing"

	"github.com/larder-cache/larder/keying"
)

func TestAKeyedFieldDoesNotPassForTheMode(t *testing.T) {
	for _, mode := range []Mode{Off, Negotiated, Forced} {
		for _, value := range []string{"true", "force"} {
			key := mode.AppendFacet(keying.AppendFacet([]byte("http://a/"), "ESI", value))
			if got := ModeOf(string(key)); got != mode {
				t.Errorf("the mode of %q is %d, want %d", key, got, mode)
			}
		}
	}
}
