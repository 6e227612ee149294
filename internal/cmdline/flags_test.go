package cmdline

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/setting"
)

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// over returns an environment with an upstream and the given variables, under the flags.
func over(t *testing.T, args []string, variables ...string) []string {
	t.Helper()
	_, flags, err := ParseServer(args)
	if err != nil {
		t.Fatal(err)
	}
	return flags.Over(append([]string{"LARDER_UPSTREAM=app:80"}, variables...))
}

func TestSecretKeepsItsQuotesAndDrawsAWarning(t *testing.T) {
	environ := over(t, nil, `LARDER_ADMIN_TOKEN="hunter2"`)
	c, err := config.Load(environ)
	warnings := fmt.Sprint(Warnings(environ))
	if err != nil || c.Admin.Token != `"hunter2"` || !strings.Contains(warnings, "LARDER_ADMIN_TOKEN is in quotes") || strings.Contains(warnings, "hunter2") {
		t.Errorf("got %q, %v, %s", string(c.Admin.Token), err, warnings)
	}
}

func TestEverySecretHasAFileThatWinsAsAFlag(t *testing.T) {
	const secret = "redis://:a-password-of-32-characters-or-more@r"
	for i, s := range setting.Of(&config.Config{}) {
		if !setting.Is[config.Secret](s) && !setting.Is[config.RedisURL](s) {
			continue
		}
		variables := []string{"LARDER_NAMESPACE=a", s.Name + "=redis://other"}
		if s.Name == "LARDER_PEER_SECRET" {
			variables = append(variables, "LARDER_PEERS=a")
		}
		c, err := config.Load(over(t, []string{s.Flag() + "-file", writeFile(t, secret+"\r\n")}, variables...))
		if got := fmt.Sprintf("%#v", setting.Of(c)[i].Value); err != nil || !strings.Contains(got, "a-password-of") {
			t.Errorf("%s: got %s, %v", s.Name, got, err)
		}
	}
}

func TestEmptyFileFlagLeavesTheSecret(t *testing.T) {
	call, err := ParseAdmin("stats", []string{"--admin-token-file="})
	if err != nil {
		t.Fatal(err)
	}
	if a, err := config.LoadAdmin(call.Flags.Over([]string{"LARDER_ADMIN_TOKEN=sesame"})); err != nil || a.Token != "sesame" {
		t.Errorf("token = %q, %v", string(a.Token), err)
	}
}
