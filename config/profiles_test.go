package config

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/profiles"
)

// lastRule returns the rule of a profile that takes its ordinary pages.
func lastRule(t *testing.T, profile string) Rule {
	t.Helper()
	rules, _ := (&Config{Profile: profile}).WithProfile(nil)
	if len(rules) == 0 {
		t.Fatalf("%s has no rules", profile)
	}
	return rules[len(rules)-1]
}

func TestProfilesAreSoundRulesFiles(t *testing.T) {
	for _, name := range profiles.Names() {
		text, err := profiles.Text(name)
		if err != nil {
			t.Fatal(err)
		}
		rules, problems := parseRules(text)
		problems = append(problems, hiddenRules(rules)...)
		if len(problems) > 0 {
			t.Errorf("%s: %s", name, strings.Join(problems, "\n"))
		}
		if last := lastRule(t, name); !reflect.ValueOf(last.Match).IsZero() || len(last.Conditions) > 0 {
			t.Errorf("%s: the last rule does not take every request that is left", name)
		}
	}
}

func TestProfileSettingNamesEveryProfile(t *testing.T) {
	field, _ := reflect.TypeFor[Config]().FieldByName("Profile")
	allowed := slices.Sorted(strings.FieldsSeq(field.Tag.Get("oneOf")))
	if !slices.Equal(allowed, profiles.Names()) {
		t.Errorf("the setting allows %v, but the files are %v", allowed, profiles.Names())
	}
}

// Entries of released versions are found by these IDs. A change to one of these rules needs a
// way to tell what its released form stood for.
func TestProfilesKeepTheirReleasedIDs(t *testing.T) {
	for name, want := range map[string]string{
		"drupal":    "dfa9ee2860855e09",
		"magento":   "009fd288957663e0",
		"mediawiki": "efa141511f865ba3",
		"nextjs":    "aa50a296134e81bb",
		"symfony":   "172715ff58608710",
		"wordpress": "7a924a5fc0d52354",
	} {
		if got := lastRule(t, name).ID; got != want {
			t.Errorf("%s: the ID is %s; want %s", name, got, want)
		}
	}
}

func TestWarningsOfLayers(t *testing.T) {
	for text, want := range map[string]string{
		"- {match: {host: a.test}, upstream: ':81'}":                                                             "",
		"- {ttl: 1m, continue: true}\n- {bypass: true}":                                                          "",
		"- {match: {path: /a}, ttl: 1m}\n- {match: {host: a.test}, profile: drupal}":                             "line 2 takes some requests of the rule at line 3, which then lose its profile drupal",
		"- {match: {host: '*.test'}, max_ttl: 1m}\n- {match: {host: [a.example, a.test]}, profile: drupal}":      "lose its profile",
		"- {match: {host: b.test}, ttl: 1m}\n- {match: {host: a.test}, profile: drupal}":                         "",
		"- {match: {path: /a}, ttl: 1m, continue: true}\n- {match: {host: a.test}, profile: drupal}":             "",
		"- {match: {path: /a}, ttl: 1m}\n- {match: {host: a.test}, profile: nextjs}":                             "",
		"- {match: {host: a.test}, profile: drupal, continue: true}\n- {match: {host: a.test}, upstream: ':81'}": "gets only the safeguards of the profile drupal",
		"- {ttl: 1m}\n- {bypass: true}":                                                                          "line 3 never applies",
		"- {match: {path: /api/a}, ttl: 1m}":                                                                     `lies over the rule "API routes" of the profile nextjs`,
		"- {match: {path: /api/a}, ttl: 1m, bypass: false}":                                                      "",
		"- {match: {path: /api/a}, ttl: 1m, profile: None}":                                                      "",
		"- {match: {path: /wp-json}, ttl: 1m, profile: wordpress}":                                               `"scripts and APIs" of the profile wordpress`,
	} {
		rules, problems := parseRules("rules:\n" + text)
		_, warnings := (&Config{Profile: "nextjs"}).WithProfile(rules)
		got := strings.Join(append(problems, warnings...), "\n")
		if !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s:\ngot  %q\nwant %q", text, got, want)
		}
	}
}

func TestLayeringKeysAndUpstreamNames(t *testing.T) {
	rules, problems := parseRules(`
upstreams:
  shop: {addresses: [":81", ":82"], max_requests: "8"}
rules:
  - &first {upstream: shop, bypass: "false", key: {sort_query: no}}
  - {<<: *first, continue: true, profile: none}
  - {ttl: 1m}`)
	if len(problems) > 0 {
		t.Fatal(problems)
	}
	for _, r := range rules[:2] {
		if u := r.NamedUpstream; u.Name != "shop" || *u.MaxRequests != 8 || u.Queue != nil || len(r.Upstream.Value) != 2 {
			t.Errorf("the upstream is %+v at %s", u, r.Upstream.Value)
		}
		if !r.TurnsOff("bypass") || !r.TurnsOff("sort_query") || r.TurnsOff("override_private") || r.ID != rules[0].ID {
			t.Errorf("it turns off %v, and has the ID %s", r.turnedOff, r.ID)
		}
	}
	if rules[2].TurnsOff("bypass") {
		t.Error("a rule turns off what it does not name")
	}
	for text, want := range map[string]string{
		"upstreams: {shop: {addresses: ':81'}}\nrules: [{upstream: shpo}]": `line 2: upstream "shpo": not a URL or host:port, nor a name under "upstreams" (did you mean "shop"?)`,
		"rules: []\nupstreams:\n  shop: {queue: 1}":                        `line 3: the upstream "shop" needs addresses`,
		"rules: []\nupstreams: {shop: {addresses: other}}":                 `the upstream "shop" needs addresses`,
		"rules: []\nupstreams: {'a:1': {addresses: ':81'}}":                "must have a name",
		"rules: []\nupstreams: {a: {addresses: ':81', health_path: up}}":   "health_path that starts with /",
		"rules: []\nupstreams: {a: {adresses: ':81'}}":                     `unknown key "adresses" (did you mean "addresses"?)`,
		"rules: []\nupstreams: {a: {addresses: ':81', max_requests: -1}}":  "expected a whole number",
		"rules: [{upstream: localhost}]":                                   `line 1: upstream "localhost": not a URL or host:port`,
		"rules: [{profile: joomla}]":                                       "profile must be none or one of drupal, ",
	} {
		if _, problems := parseRules(text); !strings.Contains(strings.Join(problems, "\n"), want) {
			t.Errorf("%s:\ngot  %q\nwant %q", text, problems, want)
		}
	}
}
