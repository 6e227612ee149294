package proxy

import (
	"testing"

	"github.com/larder-cache/larder/config"
)

// A change of this text, as by a new default analytics cookie, needs a migration: without
// one, an upgrade would discard every snapshot and disk.
func TestIdentityOfTheDefaultSettings(t *testing.T) {
	cfg, err := config.Load([]string{"LARDER_UPSTREAM=http://app:80"})
	if err != nil {
		t.Fatal(err)
	}
	const want = "upstream=http://app:80 own_host=false set_cookie=bypass default_ttl=0s stale_if_error=5m0s stale_while_revalidate=0s" +
		" cookie_pages=private analytics_cookies=__eoi,__gads,__gpi,__hssc,__hssrc,__hstc,__utm*,_clck,_clsk,_dc_gtm_*,_fbc,_fbp,_ga,_ga_*," +
		"_gac_*,_gat,_gat_*,_gcl_*,_gid,_hj*,_pin_unauth,_pk_id*,_pk_ref*,_pk_ses*,_rdt_uuid,_tt_enable_cookie,_ttp,_uetmsclkid,_uetsid,_uetvid,_ym_*"
	if got := (&Proxy{cfg: cfg}).identity(); got != want {
		t.Errorf("the identity is\n%s\nwant\n%s", got, want)
	}
}
