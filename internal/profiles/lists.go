package profiles

import (
	"slices"
	"strings"
)

// trackingParameters are added to links by advertisers and mailers, and only scripts read them.
var trackingParameters = []string{
	"utm_*", "gclid", "gclsrc", "gbraid", "wbraid", "gad_source", "gad_campaignid", "dclid", "srsltid", "_ga", "_gl",
	"fbclid", "igshid", "msclkid", "ttclid", "twclid", "li_fat_id", "yclid", "mc_cid", "mc_eid", "_hsenc", "_hsmi",
}

// AnalyticsCookies are written and read by scripts in the browser. A cookie that
// applications read to decide what a page says, as some do with consent, is not here.
var AnalyticsCookies = []string{
	"_ga", "_ga_*", "_gid", "_gat", "_gat_*", "_gac_*", "_gcl_*", "_dc_gtm_*", "__utm*", "__gads", "__gpi", "__eoi", // Google
	"_fbp", "_fbc", // Meta
	"_uetsid", "_uetvid", "_uetmsclkid", "_clck", "_clsk", // Microsoft
	"_pk_id*", "_pk_ses*", "_pk_ref*", // Matomo
	"_hj*",                        // Hotjar
	"__hstc", "__hssc", "__hssrc", // HubSpot
	"_ttp", "_tt_enable_cookie", "_pin_unauth", "_rdt_uuid", "_ym_*", // TikTok, Pinterest, Reddit, Yandex
}

// lists writes out the lists that profiles name, so that a printed profile stands alone.
var lists = strings.NewReplacer("$tracking", wrap(trackingParameters), "$analytics", wrap(AnalyticsCookies))

// wrap returns the items of a YAML list on lines that are indented for a list under "key".
func wrap(items []string) string {
	const perLine = 11
	var lines []string
	for line := range slices.Chunk(items, perLine) {
		lines = append(lines, strings.Join(line, ", "))
	}
	return strings.Join(lines, ",\n        ")
}
