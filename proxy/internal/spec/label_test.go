package spec

import (
	"maps"
	"strings"
	"testing"

	"github.com/larder-cache/larder/config"
)

func labelOf(t *testing.T, settings string) Label {
	t.Helper()
	var environ []string
	for setting := range strings.FieldsSeq(settings) {
		environ = append(environ, "LARDER_"+setting)
	}
	cfg, err := config.Load(environ)
	if err != nil {
		t.Fatal(err)
	}
	return NewLabel(cfg)
}

const analytics = "analytics_cookies=__eoi,__gads,__gpi,__hssc,__hssrc,__hstc,__utm*,_clck,_clsk,_dc_gtm_*,_fbc,_fbp,_ga,_ga_*," +
	"_gac_*,_gat,_gat_*,_gcl_*,_gid,_hj*,_pin_unauth,_pk_id*,_pk_ref*,_pk_ses*,_rdt_uuid,_tt_enable_cookie,_ttp,_uetmsclkid,_uetsid,_uetvid,_ym_*"

// These are the labels of the default settings, as each version writes them. A change that loses
// one, as a new default analytics cookie would, discards every snapshot and disk at an upgrade.
const (
	firstRelease  = "upstream=http://app:80 own_host=false set_cookie=bypass default_ttl=0s stale_if_error=5m0s stale_while_revalidate=0s"
	secondRelease = firstRelease + " cookie_pages=private " + analytics
	version2      = "version=2 upstream=http://app:80 " + analytics + " cookie_pages=private forward_tags=false namespace= own_host=false server_name= set_cookie=bypass"
)

func TestEveryVersionsLabelIsKeptThroughRoutineChanges(t *testing.T) {
	if got := labelOf(t, "UPSTREAM=http://app").String(); got != version2 {
		t.Errorf("the label is\n%s\nwant\n%s", got, version2)
	}
	for settings, want := range map[string]bool{
		"UPSTREAM=http://app:80":       true,
		"UPSTREAM=other:80,h2c://APP.": true,
		"UPSTREAM=app:80 DEFAULT_TTL=1m MAX_TTL=1h STALE_IF_ERROR=0 STALE_WHILE_REVALIDATE=1m": true,
		"UPSTREAM=app:81":                                 false,
		"UPSTREAM=https://app:80":                         false,
		"UPSTREAM=app:80 UPSTREAM_OWN_HOST=true":          false,
		"UPSTREAM=app:80 SET_COOKIE=strip":                false,
		"UPSTREAM=app:80 FORWARD_TAGS=true":               false,
		"UPSTREAM=app:80 NAMESPACE=n REDIS_URL=redis://r": false,
	} {
		for _, stored := range []string{firstRelease, secondRelease, version2} {
			if _, _, keep := labelOf(t, settings).Adopt(stored, map[string]string{}); keep != want {
				t.Errorf("%s keeps %.40q: %t", settings, stored, keep)
			}
		}
	}
	if _, _, keep := labelOf(t, "UPSTREAM=app:80").Adopt("httpcache version=1", map[string]string{}); keep {
		t.Error("a library's disk is kept")
	}
}

func TestSpellingsOfAnAddress(t *testing.T) {
	for stored, upstream := range map[string]string{
		"http://localhost:3000":   "127.0.0.1:3000",
		"http://[::1]:3000":       "3000",
		"https://[2001:db8::0:1]": "https://[2001:DB8::1]:443",
		"unix:///run/app.sock":    "unix:/run/./app.sock",
		"unix://app.sock":         "unix:app.sock",
	} {
		label := labelOf(t, "UPSTREAM="+upstream)
		next, _, keep := label.Adopt(strings.Replace(secondRelease, "http://app:80", stored, 1), map[string]string{})
		if _, _, keptAgain := label.Adopt(next, map[string]string{}); !keep || !keptAgain {
			t.Errorf("%s after %s: kept %t, and at the next start %t", upstream, stored, keep, keptAgain)
		}
	}
}

func TestADiskRemembersWhatItsReleasedRulesStoodFor(t *testing.T) {
	label, atUpgrade := labelOf(t, "UPSTREAM=app:80"), map[string]string{"0123456789abcdef": "", "fedcba9876543210": "0123456789abcdef01234567"}
	stored, _, _ := label.Adopt(secondRelease, atUpgrade)
	for range 2 { // The rules have been edited since.
		var renames map[string]string
		stored, renames, _ = label.Adopt(stored, map[string]string{})
		if !maps.Equal(renames, atUpgrade) {
			t.Errorf("the renames are %v; want %v", renames, atUpgrade)
		}
	}
}
