package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/setting"
)

func environOf(settings string) (environ []string) {
	for setting := range strings.FieldsSeq("UPSTREAM=app:80 " + settings) {
		environ = append(environ, prefix+setting)
	}
	return environ
}

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestValuesInForce(t *testing.T) {
	for _, tc := range []struct {
		settings   string
		limit      Size
		name, want string
	}{
		{"", 0, "CACHE_SIZE", "256MiB"},
		{"", 0, "MAX_OBJECT_SIZE", "32MiB"},
		{"", 1 << 30, "CACHE_SIZE", "512MiB"},
		{"CACHE_SIZE=768Mi", 1 << 30, "MAX_OBJECT_SIZE", "96MiB"},
		{"NEGATIVE_TTL=", 0, "NEGATIVE_TTL", "5s"},
		{"SET_COOKIE=Strip", 0, "SET_COOKIE", "strip"},
		{"UPSTREAM=:3000,https://b/,unix:///run/a.sock", 0, "UPSTREAM", "http://localhost:3000,https://b,unix:///run/a.sock"},
		{"TRUSTED_PROXIES=192.0.2.1,2001:db8::/32", 0, "TRUSTED_PROXIES", "192.0.2.1/32,2001:db8::/32"},
		{"ADMIN_TOKEN=hunter2", 0, "ADMIN_TOKEN", hidden},
		{"NAMESPACE=a REDIS_URL=rediss://u:hunter2@r/2", 0, "REDIS_URL", "rediss://r:6379/2"},
		{"NAMESPACE=a REDIS_URL=redis+sentinel://s?master_name=m&addr=t:1&sentinel_password=hunter2", 0, "REDIS_URL", "redis+sentinel://s:26379,t:1"},
	} {
		c, err := load(environOf(tc.settings), tc.limit)
		if err != nil {
			t.Fatalf("%s: %v", tc.settings, err)
		}
		if got := c.Values()[prefix+tc.name]; got != tc.want {
			t.Errorf("%s: %s = %q, want %q", tc.settings, tc.name, got, tc.want)
		}
	}
}

func TestMistakesNameTheirCauseAndNoSecret(t *testing.T) {
	for settings, want := range map[string]string{
		"CACHE_SIZE=1Gi":                        "does not fit the container's memory limit of 1GiB, which has room for 800MiB",
		"CACHE_SIZE=512":                        "is a unit missing?",
		"CACHE_SIZE=1Mi MAX_OBJECT_SIZE=2Mi":    "larger than the cache of 1MiB",
		"UPSTREAM=app":                          "not a URL or host:port",
		"UPSTREAM=ftp://app":                    "scheme",
		"UPSTREAM=http://app/base":              "no path",
		"UPSTREAM=http://u:hunter2@app":         "credentials",
		"LISTEN=host":                           "not host:port",
		"UPSTREAM_TIMEOUT=0":                    "more than zero",
		"MAX_CONNECTIONS=-1":                    "whole number",
		"LISTEN=80800":                          "up to 65535",
		"CACHE_SIZE=90%":                        "up to 78% fits",
		"CACHE_SIZE=0%":                         "above 0 and up to 100",
		"MAX_OBJECT_SIZE=150%":                  "above 0 and up to 100",
		"DISK_DIR=/a DISK_SIZE=50%":             "not a percentage",
		"DEFAULT_TTL=1M":                        "no unit for months",
		"ACCESS_LOG=maybe":                      "true or false",
		"LOG_LEVEL=loud":                        "one of debug, info, warn, error",
		"TRUSTED_PROXIES=10.0.0.0/33":           "CIDR",
		"COMPRESS=deflate":                      "zstd, br and gzip",
		"ADMIN_TOKEN_FILE=/no/such/file":        "no such file",
		"TLS_CERT_FILE=a":                       "LARDER_TLS_KEY_FILE is not set",
		"TLS_REDIRECT=true":                     "needs LARDER_TLS_CERT_FILE",
		"ACME_HOSTS=a.test":                     "LARDER_ACME_DIR is not set",
		"REDIS_URL=redis://r":                   "LARDER_NAMESPACE is not set",
		"PEERS=,":                               "names no host",
		"PEERS=a:0":                             "a port from 1 to 65535",
		"NAMESPACE={a}":                         "letters",
		"REDIS_URL=redis://:hunter2/x@r":        "percent-encode",
		"REDIS_URL=redis://r?password=hunter2":  "the only parameters",
		"REDIS_URL=redis+sentinel://:hunter2@r": "master_name",
	} {
		_, err := load(environOf(settings), 1<<30)
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "\n") || strings.Contains(got, "hunter2") {
			t.Errorf("%s: %s\nwant one line with %q", settings, got, want)
		}
	}
}

func TestTokenFileMaySurroundTheTokenWithWhiteSpace(t *testing.T) {
	a, err := LoadAdmin([]string{"LARDER_ADMIN_TOKEN_FILE=" + writeFile(t, "\uFEFFs3cret\r\n")})
	if err != nil || a.Token != "s3cret" {
		t.Errorf("token = %q, %v", string(a.Token), err)
	}
}

func TestEverySettingIsWellNamedAndDocumented(t *testing.T) {
	manual, err := os.ReadFile("../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range setting.Of(&Config{}) {
		if serviceLink.MatchString(s.Name) {
			t.Errorf("%s looks like a variable that Kubernetes injects", s.Name)
		}
		if example := s.Tag.Get("example"); s.Name != prefix+"RULES" && !strings.HasSuffix(s.Name, "_FILE") && check(s, example) != "" {
			t.Errorf("the example of %s is wrong: %s", s.Name, check(s, example))
		}
		if row := fmt.Sprintf("| `%s` | %s | %s |", s.Name, s.Default(), strings.ReplaceAll(s.Tag.Get("help"), "*", `\*`)); !strings.Contains(string(manual), row) {
			t.Errorf("docs/configuration.md lacks the row\n%s", row)
		}
	}
}

func TestTheExampleIsNoPeerSecret(t *testing.T) {
	environ := environOf("PEERS=a NAMESPACE=n")
	_, err := load(environ, 0)
	_, example, found := strings.Cut(fmt.Sprint(err), "for example ")
	if _, err := load(append(environ, example), 0); !found || !strings.Contains(fmt.Sprint(err), "needs at least 32") {
		t.Errorf("with %q: %v", example, err)
	}
}
