package cli

import (
	"regexp"
	"testing"

	"github.com/larder-cache/larder/internal/cmdline"
	"github.com/larder-cache/larder/proxy"
)

func TestEveryAdminSubcommandHasAPrinter(t *testing.T) {
	found := 0
	for _, line := range regexp.MustCompile(`(?m)^  larder (\w+) `).FindAllStringSubmatch(cmdline.Help(), -1) {
		if name := line[1]; cmdline.IsAdmin(name) {
			found++
			if printers[name] == nil {
				t.Errorf("%s has no printer", name)
			}
		}
	}
	if found != len(printers) {
		t.Errorf("the help lists %d admin subcommands, but there are %d printers", found, len(printers))
	}
}

func TestExplanationSaysWhereABodyIs(t *testing.T) {
	for want, entry := range map[string]proxy.Entry{
		"656 B in all":                           {Bytes: 656},
		"on the disk":                            {Bytes: 40, DiskOnly: true},
		"in slices, of which memory has 2.0 MiB": {Bytes: 656, SliceBytes: new(int64(2 << 20))},
	} {
		if got := whereKept(entry); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
