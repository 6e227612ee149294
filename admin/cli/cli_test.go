package cli

import (
	"regexp"
	"testing"

	"github.com/larder-cache/larder/internal/cmdline"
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
