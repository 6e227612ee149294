package collector

import "testing"

func TestMemoryLimit(t *testing.T) {
	for _, tc := range []struct {
		name                                    string
		budget, container, outside, heap, limit int64 // in MiB
	}{
		{"follows the budget", 250, 0, 50, 50, 270},
		{"stays above what connections need", 250, 0, 200, 600, 850},
		{"leaves a small heap some room", 5, 0, 4, 16, 28},
		{"stays within the container", 250, 640, 100, 500, 624},
		{"but never below what is needed", 250, 640, 0, 640, 660},
	} {
		if got := memoryLimit(tc.budget<<20, tc.container<<20, tc.outside<<20, tc.heap<<20) >> 20; got != tc.limit {
			t.Errorf("%s: %d MiB, want %d", tc.name, got, tc.limit)
		}
	}
}
