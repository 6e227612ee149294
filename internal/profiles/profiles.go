// Package profiles holds the built-in rules files, one for each application.
package profiles

import (
	"embed"
	"fmt"
	"strings"
)

//go:embed files
var files embed.FS

// Text returns the rules file of a profile, whose name may be in any case.
func Text(name string) (string, error) {
	text, err := files.ReadFile("files/" + strings.ToLower(name) + ".yaml")
	if err != nil {
		return "", fmt.Errorf("%q is not a profile: name one of %s", name, strings.Join(Names(), ", "))
	}
	return lists.Replace(string(text)), nil
}

// Names lists the profiles in alphabetical order.
func Names() (names []string) {
	entries, _ := files.ReadDir("files")
	for _, entry := range entries {
		names = append(names, strings.TrimSuffix(entry.Name(), ".yaml"))
	}
	return names
}
