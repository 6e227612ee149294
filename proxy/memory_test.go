package proxy

import "testing"

func TestMemoryLimit(t *testing.T) {
	for _, tc := range []struct {
		name                             string
		budget, container, needed, limit int64 // in MiB
	}{
		{"follows the budget", 250, 0, 100, 270},
		{"stays above what connections need", 250, 0, 600, 618},
		{"leaves a small heap some room", 5, 0, 20, 28},
		{"stays within the container", 1000, 640, 600, 624},
		{"but never below what is needed", 250, 640, 640, 660},
	} {
		if got := memoryLimit(tc.budget<<20, tc.container<<20, tc.needed<<20) >> 20; got != tc.limit {
			t.Errorf("%s: %d MiB, want %d", tc.name, got, tc.limit)
		}
	}
}
