package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// heavy matches the packages that only the proxy or a fleet may link.
var heavy = regexp.MustCompile(`redis|memberlist|zerolog|fasthttp|opentelemetry|^github.com/larder-cache/larder/config$`)

func TestLibraryLinksFewModules(t *testing.T) {
	t.Parallel()
	for _, system := range []string{"linux", "darwin", "windows"} {
		list := exec.Command("go", "list", "-deps", "-f", "{{if .Module}}{{.ImportPath}} {{.Module.Path}}{{end}}", "../proxy/httpcache")
		list.Env, list.Stderr = append(os.Environ(), "GOOS="+system, "GOARCH=amd64"), t.Output()
		listed, err := list.Output()
		must(t, err)
		var modules []string
		for line := range strings.Lines(string(listed)) {
			imported, module, _ := strings.Cut(strings.TrimSpace(line), " ")
			if heavy.MatchString(imported) {
				t.Errorf("on %s, httpcache links %s", system, imported)
			}
			if !slices.Contains(modules, module) {
				modules = append(modules, module)
			}
		}
		if !slices.Contains(modules, "github.com/larder-cache/larder") || len(modules) > 10 {
			t.Errorf("on %s, httpcache links %v; want Larder and at most nine other modules", system, modules)
		}
	}
}
