package config

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/setting"
	"github.com/larder-cache/larder/internal/sizing"
)

func TestValuesAsPeopleTypeThem(t *testing.T) {
	for given, want := range map[string]string{
		"DEFAULT_TTL=1w": "168h0m0s", "MAX_TTL=1y": "8760h0m0s", "NEGATIVE_TTL=5 min": "5m0s",
		"NEGATIVE_TTL=off": "0s", "STALE_IF_ERROR=None": "0s", "UPSTREAM_MAX_REQUESTS=none": "0", "TRUSTED_PROXIES=off": "none",
		"LISTEN=8081": ":8081", "TLS_LISTEN=443": ":443", "PEER_LISTEN=7000": ":7000", "ADMIN_LISTEN=9091": "127.0.0.1:9091",
		"UPSTREAM=3000": "http://localhost:3000", "UPSTREAM=3000 b:1": "http://localhost:3000,http://b:1",
		"LOG_LEVEL=WARNING": "warn", "LOG_LEVEL='Debug'": "debug",
		"COMPRESS=true": "zstd,br,gzip", "COMPRESS=On": "zstd,br,gzip", "COMPRESS=false": "", "COMPRESS=off": "", "COMPRESS=none": "",
		"COMPRESS=br GZIP": "br,gzip", `COMPRESS="br, gzip"`: "br,gzip", `COMPRESS="br", "gzip"`: "br,gzip",
		"ANALYTICS_COOKIES=_ga _gid": "_ga,_gid", "ANALYTICS_COOKIES=none": "", "ACME_HOSTS=a.test B.test": "a.test,b.test",
		`CACHE_SIZE="1 GB"`: "1GB", "CACHE_SIZE=50%": "2GiB", "CACHE_SIZE=12.5 %": "512MiB", `CACHE_SIZE="33%"`: "1351MiB",
		"MAX_OBJECT_SIZE=25%": "512MiB", `NEGATIVE_TTL=""`: "5s", `NAMESPACE='shop'`: "shop",
		`SNAPSHOT_DIR="/var/my cache"`: "/var/my cache", `SNAPSHOT_DIR=/var/my cache`: "/var/my cache", `SNAPSHOT_DIR="a"/"b"`: `"a"/"b"`,
		`ACME_EMAIL="a b"@c.test`: `"a b"@c.test`, `REDIS_URL="redis://:hunter2@r"`: "redis://r:6379",
	} {
		c, err := load(append(environOf("ACME_DIR=/acme NAMESPACE=a"), prefix+given), 4<<30)
		name, _, _ := strings.Cut(given, "=")
		if got := c.Values()[prefix+name]; err != nil || got != want {
			t.Errorf("%s: got %q, %v; want %q", given, got, err, want)
		}
	}
}

func TestEverySwitchTakesYesAndOff(t *testing.T) {
	for word, want := range map[string]bool{"yes": true, "ON": true, `"true"`: true, "1": true, "no": false, "Off": false, "F": false} {
		for i, s := range setting.Of(&Config{}) {
			if !setting.Is[bool](s) {
				continue
			}
			c := &Config{}
			if err := parse([]string{s.Name + "=" + word}, c).err(); err != nil || setting.Of(c)[i].Value.Bool() != want {
				t.Errorf("%s=%s is not %t: %v", s.Name, word, want, err)
			}
		}
	}
}

func TestPercentageWithoutALimitIsOfTheMachine(t *testing.T) {
	c, err := load(environOf("CACHE_SIZE=50%"), 0)
	if err != nil || c.CacheSize == Size(sizing.Default(0)) || c.CacheSize < 64<<20 {
		t.Errorf("got %s, %v", c.CacheSize, err)
	}
	if _, err := load(environOf("CACHE_SIZE=100%"), 0); !strings.Contains(fmt.Sprint(err), "% fits") {
		t.Errorf("all of the memory: %v", err)
	}
}

func TestFilesThatExistKeepTheirSpacesAndQuotes(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"a b", "a", "b", `"quoted"`} {
		if err := os.WriteFile(name, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	c, _ := load(append(environOf(`SNAPSHOT_DIR="quoted"`), "LARDER_TLS_CERT_FILE=a b,b a,no such"), 0)
	if !slices.Equal(c.TLSCertFiles, List{"a b", "b", "a", "no such"}) || c.SnapshotDir != `"quoted"` {
		t.Errorf("got %q and %q", []string(c.TLSCertFiles), c.SnapshotDir)
	}
}

func TestUnknownVariablesDrawSuggestions(t *testing.T) {
	for typed, want := range map[string]string{
		"TTL": "LARDER_DEFAULT_TTL?", "CACHE_TTL": "LARDER_DEFAULT_TTL?", "SIZE": "LARDER_CACHE_SIZE?", "CACHESIZE": "LARDER_CACHE_SIZE?",
		"REDIS": "LARDER_REDIS_URL?", "UPSTREAM_URL": "LARDER_UPSTREAM?", "MAX_TLL": "LARDER_MAX_TTL?", "COMPRESSION": "LARDER_COMPRESS?",
		"RULES_FILE": "LARDER_RULES?", "TLS_CERT": "LARDER_TLS_CERT_FILE?", "BANANA": "see larder --help", "": "see larder --help",
	} {
		if got := fmt.Sprint(Unknown([]string{prefix + typed + "=1"})); !strings.Contains(got, want) {
			t.Errorf("%s: %s, want %s", typed, got, want)
		}
	}
}
