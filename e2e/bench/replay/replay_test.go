package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRun(t *testing.T) {
	for name, tc := range map[string]struct{ trace, want string }{
		"ratios":  {"a 1\na 1\na 1\nb 197\n", "| t | 1% | 50.0 / 1.0 | 50.0 / 1.0 |"},
		"no size": {"a 1\nb\n", "t.txt: line 2"},
		"empty":   {"", "t.txt: no requests"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			if err := os.WriteFile(filepath.Join(dir, "t.txt"), []byte(tc.trace), 0o600); err != nil {
				t.Fatal(err)
			}
			var out strings.Builder
			if err := run(&out, dir, "cachecore,lru"); err != nil {
				out.WriteString(err.Error())
			}
			if !strings.Contains(out.String(), tc.want) {
				t.Errorf("got %q, want it to contain %q", out.String(), tc.want)
			}
		})
	}
}
