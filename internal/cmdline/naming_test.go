package cmdline

import (
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/setting"
)

// mistakeIn loads the settings, and returns the error's text.
func mistakeIn(t *testing.T, args []string, variables ...string) string {
	t.Helper()
	_, err := config.Load(over(t, args, variables...))
	return fmt.Sprint(err)
}

func TestEveryBadValueIsNamedAsItWasGiven(t *testing.T) {
	const bad = "=no/such*"
	takesAnyText := []string{"--snapshot-dir", "--disk-dir", "--acme-dir", "--acme-email", "--upstream-server-name"}
	// These are read only beside another setting.
	partners := map[string]string{
		"--peer-secret-file": "LARDER_PEERS=a",
		"--tls-cert-file":    "LARDER_TLS_KEY_FILE=a", "--admin-tls-cert-file": "LARDER_ADMIN_TLS_KEY_FILE=a",
		"--tls-key-file": "LARDER_TLS_CERT_FILE=" + writeCertificate(t), "--admin-tls-key-file": "LARDER_ADMIN_TLS_CERT_FILE=" + writeCertificate(t),
	}
	for _, s := range setting.Of(&config.Config{}) {
		if setting.Is[config.Secret](s) || slices.Contains(takesAnyText, s.Flag()) {
			continue
		}
		partner := partners[s.Flag()]
		if got := mistakeIn(t, []string{s.Flag() + "=" + bad}, partner); !strings.Contains(got, s.Flag()+` "`) || strings.Contains(got, s.Name+"=") {
			t.Errorf("%s: %s", s.Flag(), got)
		}
		if got := mistakeIn(t, nil, partner, s.Name+"="+bad); !strings.Contains(got, s.Name+`="`) || strings.Contains(got, s.Flag()) {
			t.Errorf("%s: %s", s.Name, got)
		}
	}
}

// writeCertificate returns the path of a certificate, without its key.
func writeCertificate(t *testing.T) string {
	t.Helper()
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	return writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
}

func TestRedisURLFromAFileIsNamedByThatSetting(t *testing.T) {
	file := writeFile(t, "redis://r")
	for _, tc := range []struct {
		args, variables []string
		want            string
	}{
		{[]string{"--redis-url-file", file}, nil, "required with --redis-url-file,"},
		{nil, []string{"LARDER_REDIS_URL_FILE=" + file}, "required with LARDER_REDIS_URL_FILE,"},
		{[]string{"--redis-url-file", file}, []string{"LARDER_PEERS=a"}, "cannot be set together with --redis-url-file:"},
		{[]string{"--redis-url", "redis://r"}, []string{"LARDER_PEERS=a"}, "cannot be set together with --redis-url:"},
	} {
		if got := mistakeIn(t, tc.args, tc.variables...); !strings.Contains(got, tc.want) {
			t.Errorf("got %s\nwant %s", got, tc.want)
		}
	}
}

func TestSettingInARuleIsNamedAsItWasGiven(t *testing.T) {
	got := mistakeIn(t, []string{"--compress=br", "--rules", writeFile(t, "rules: [{compress: gzip}]")})
	if !strings.Contains(got, "it is the setting --compress") {
		t.Error(got)
	}
}

func TestAdminSubcommandsRefuseASocketAsTheServerDoes(t *testing.T) {
	call, err := ParseAdmin("health", []string{"--admin-listen", "unix:/a"})
	if err != nil {
		t.Fatal(err)
	}
	_, err = config.LoadAdmin(call.Flags.Over(nil))
	if got := fmt.Sprint(err); !strings.HasPrefix(got, `--admin-listen "unix:/a": must be host:port`) {
		t.Error(got)
	}
}
