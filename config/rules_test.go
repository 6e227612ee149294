package config

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

const sampleRules = `# café
rules:
  - &common
    name: shop
    match: {host: Shop.test, path: [/café/*, "*.css"], method: get}
    ttl: 1d
    upstream: [a:1, b:2]
    key: {keep_query: [], body: 64KiB}
  - <<: *common
    ttl: 90
`

func TestRulesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	want, err := LoadRules(writeFile(t, sampleRules))
	if err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(want[1].Match, want[1].TTL.Value, want[1].Upstream.Value, want[1].Key.KeepQuery != nil, want[1].Key.Body.Value); got !=
		"{shop.test /café/*,*.css GET} 1m30s http://a:1,http://b:2 true 64KiB" {
		t.Errorf("the second rule is %s", got)
	}
	windows := strings.ReplaceAll(sampleRules, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(windows)
	for name, text := range map[string]string{"CRLF": windows, "BOM": "\uFEFF" + windows, "UTF-16LE": little, "UTF-16BE": big} {
		if got, err := LoadRules(writeFile(t, text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: %v, %v", name, got, err)
		}
	}
}

func TestRuleIDFollowsTheMeaning(t *testing.T) {
	id := func(rule string) string {
		rules, problems := parseRules("rules: [" + rule + "]")
		if len(problems) > 0 {
			t.Fatal(problems)
		}
		return rules[0].ID
	}
	if id("{ttl: 60}") != id("{name: x, ttl: 1m}") {
		t.Error("a name or a spelling changed the ID")
	}
	seen := map[string]string{}
	for _, rule := range []string{
		"{}", "{ttl: 60}", "{ttl: 61}", "{default_ttl: 0}", "{upstream: a:1}", "{upstream: a:2}", "{key: {keep_query: []}}", "{override_private: true}",
		"{max_ttl: 0}", "{invalidate: false}", "{esi: true}", "{esi: force}", "{set_cookie: strip}", "{match: {query: a}}", "{match: {query: a=1}}",
		"{match: {cookies: a}}", "{request_headers: {remove: a}}", "{response_headers: {remove: a}}", "{response_headers: {set: {a: 1}}}",
	} {
		if other, taken := seen[id(rule)]; taken {
			t.Errorf("%s and %s have one ID", rule, other)
		}
		seen[id(rule)] = rule
	}
}

// An ID is part of stored keys, so no release may change one.
func TestRuleIDsNeverChange(t *testing.T) {
	rules, _ := parseRules(sampleRules + `  - match: {query: {a: [1, 2]}, headers: X-A, cookies: b=c}
    max_ttl: 5
    invalidate: false
    esi: force
    set_cookie: strip
    request_headers: {set: {B: 1, A: 2}}
    response_headers: {remove: C}
`)
	if got := rules[0].ID + " " + rules[2].ID; got != "c813ed2e8d02939b 252ce0005e670d02" {
		t.Errorf("the IDs are %s", got)
	}
}

func TestHiddenRules(t *testing.T) {
	for matches, hidden := range map[string]bool{
		"{} | {path: /a}": true, "{path: '/*'} | {}": true, "{path: /a} | {}": false,
		"{path: '/a*'} | {path: ['/a/*.css', /ab]}": true, "{path: '/a/*'} | {path: '/a*'}": false,
		"{path: /a} | {path: /b} | {path: [/a, /b]}": true, "{path: /a} | {path: [/a, /b]}": false,
		"{method: GET} | {method: HEAD}": true, "{method: HEAD} | {method: GET}": false,
		"{host: '*.test'} | {host: a.test, path: /}": true, "{host: a.test} | {path: /}": false,
		"{query: [a, b]} | {query: {a: 1, c: 2}}": true, "{query: a=1} | {query: a}": false, "{query: a} | {cookies: a}": false, "{query: a} | {}": false,
	} {
		rules, problems := parseRules("rules:\n- match: " + strings.ReplaceAll(matches, " | ", "\n- match: "))
		if warnings := hiddenRules(rules); len(problems) > 0 || len(warnings) > 0 != hidden {
			t.Errorf("%s: %q %q", matches, problems, warnings)
		}
	}
}

func TestBadRulesNameTheLine(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x]\n"
	for i := 1; i < 12; i++ {
		bomb += fmt.Sprintf("a%d: &a%d [%s]\n", i, i, strings.Repeat(fmt.Sprintf("*a%d,", i-1), 8))
	}
	for text, want := range map[string]string{
		"rules:\n- ttl: 1h\n  tll: 1h":                              `line 3: unknown key "tll"`,
		"rules:\n- key: {sort: true}":                               `line 2: unknown key "sort"`,
		"rules:\n- ttl: 1h\n  ttl: 2h":                              `line 3: mapping key "ttl" already defined`,
		"rules:\n- bypass: maybe":                                   "line 2: expected true or false, not `maybe`",
		"rules:\n  ttl: 1h":                                         "line 2: expected a list",
		"rules:\n- ttl: 1h\n- match: {path: admin}":                 `line 3: match.path "admin" must start with /`,
		"rules:\n- match: {host: 'a.test:80'}":                      "line 2: match.host",
		"rules:\n- match:\n    path:\n  ttl: 1h":                    `line 3: "path" has no value`,
		"rules:\n- match: {path: []}":                               `line 2: "path" has no value`,
		"rules:\n- match:\n    path: *.css":                         "in quotes",
		"rules:\n- key: {headers: x-forwarded-for}":                 "line 2: key.headers cannot hold",
		"rules:\n- ttl: 0":                                          "line 2: ttl must be more than zero",
		"rules:\n- {bypass: true, ttl: 1h}":                         "line 2: a rule with bypass",
		"rules:\n- key: {body: 2Mi}":                                "line 2: key.body must be at most 1MiB",
		"rules:\n- key: {body: 50%}":                                "not a percentage",
		"rules:\n- drop_query: a":                                   `line 2: unknown key "drop_query" here: it belongs under "key"`,
		"rules:\n- match: {path: /, ttl: 1h}":                       `it belongs directly in a rule`,
		"rules:\n- cookies: a":                                      `it belongs under "match" or under "key"`,
		"ttl: 1h":                                                   `line 1: unknown key "ttl" here`,
		"rules:\n- <<: [{bypass: true}, {path: /}]":                 `it belongs under "match"`,
		"rules:\n- match: {cookie: a}":                              `(did you mean "cookies"?)`,
		"rules:\n- compress: gzip":                                  "it is the setting LARDER_COMPRESS",
		"rules:\n- response_headers: {X-Frame-Options: DENY}":       `a header belongs under "set" or "remove"`,
		"rules:\n- request_headers: {set: {Host: a}}":               "line 2: request_headers.set \"Host\" is refused",
		"rules:\n- request_headers: {set: {Content_Length: 1}}":     "is refused",
		"rules:\n- response_headers: {remove: 'Content-*'}":         "is refused: content-encoding",
		"rules:\n- response_headers: {set: {A: \"1\\r\\nB: 2\"}}":   "has a line break",
		"rules:\n- response_headers: {set: {A: 1, a: 2}}":           "has a twice",
		"rules:\n- response_headers: {set: [A]}":                    "line 2: expected keys and values",
		"rules:\n- match: {query: []}":                              "no request can match",
		"rules:\n- match: {query: {}}":                              "line 2: expected at least one name",
		"rules:\n- match: {query: '?a'}":                            "without ? or &",
		"rules:\n- match: {headers: 'Accept: a'}":                   "write a value as name=value",
		"rules:\n- match: {headers: {Host: a}}":                     "use match.host",
		"rules:\n- request_headers: {set: {Accept-Encoding: gzip}}": "a coding that they did not ask for",
		"rules:\n- esi: maybe":                                      "esi must be true, false or force",
		"rules:\n-\n":                                               "the rule is empty",
		"rules:\n\t- ttl: 1h":                                       "line 2: indent with spaces",
		"rules:\n- ttl:\u00a01h":                                    "line 2: there is a no-break space",
		"```yaml\nrules: []":                                        "line 1: ",
		"rules: []\n---\nrules: []":                                 "one YAML document",
		"rules:\n- match: {path: /caf\xe9}":                         "line 2: the file is not UTF-8",
		"":                                                          `write "rules: []"`,
		"rules: &loop [*loop]":                                      "aliases expand",
		bomb:                                                        "aliases expand",
		"rules: []\n#" + strings.Repeat("x", 4<<20+1):               "larger than 4MiB",
	} {
		if _, err := LoadRules(writeFile(t, text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60q: %v\nwant %q", text, err, want)
		}
	}
}

func FuzzRules(f *testing.F) {
	f.Add(sampleRules)
	f.Add("rules: [{bypass_cookies: a}, {key: {headers: [A]}}]")
	f.Add("rules: [{match: {query: {a: [b]}, cookies: c=d}, response_headers: {set: {a: b}, remove: c}}, {}]")
	f.Fuzz(func(t *testing.T, text string) {
		rules, problems := parseRules(text)
		hiddenRules(rules)
		for _, rule := range rules {
			if len(problems) == 0 && (rule.ID == "" || rule.Key.Body.Value > maxKeyBody) {
				t.Errorf("accepted %+v", rule)
			}
		}
	})
}

func TestRulesAsPeopleTypeThem(t *testing.T) {
	for typed, plain := range map[string]string{
		"{ttl: 1w, max_ttl: 1y, default_ttl: 5 min}":    "{ttl: 7d, max_ttl: 365d, default_ttl: 5m}",
		"{bypass: yes, invalidate: off, esi: on}":       "{bypass: true, invalidate: false, esi: true}",
		`{bypass: "true", invalidate: 'no', esi: "No"}`: "{bypass: true, invalidate: false, esi: false}",
		"{upstream: 3000}":                              "{upstream: 'localhost:3000'}",
		"{match: {host: a b, method: GET HEAD}}":        "{match: {host: [a, b], method: [GET, HEAD]}}",
		"{match: {headers: A B, cookies: c d}}":         "{match: {headers: [A, B], cookies: [c, d]}}",
		"{key: {headers: A B}}":                         "{key: {headers: [A, B]}}",
		"{response_headers: {remove: A B}}":             "{response_headers: {remove: [A, B]}}",
	} {
		rules, problems := parseRules("rules: [" + typed + ", " + plain + "]")
		if len(problems) > 0 || rules[0].ID != rules[1].ID {
			t.Errorf("%s is not %s: %q", typed, plain, problems)
		}
	}
}

// An ID is made from lists that are not split at spaces, and from 1MB written as 1000000.
func TestRulesWithSpacesAndDecimalSizesKeepTheirIDs(t *testing.T) {
	rules, problems := parseRules(keptRules)
	if len(problems) > 0 {
		t.Fatal(problems)
	}
	if got := rules[0].ID + " " + rules[1].ID; got != "2b1370b1da9c2e79 c7317151f2635763" {
		t.Errorf("the IDs are %s", got)
	}
	if _, warnings := new(Config).WithProfile(rules); len(warnings) != 1 || !strings.Contains(warnings[0], `line 3 takes "a b" as one item`) {
		t.Errorf("the warnings are %q", warnings)
	}
}

const keptRules = `rules:
- {match: {path: /my files/*, cookies: a=b c}, key: {body: 1MB}, response_headers: {set: {A: "true"}}}
- {match: {query: c d}, bypass_cookies: a b, key: {body: 512kB}}
`

func TestPeersMayBeSeparatedBySpaces(t *testing.T) {
	c, err := load(append(environOf("NAMESPACE=a PEER_SECRET="+strings.Repeat("x", minPeerSecret)), "LARDER_PEERS=a b:1, c"), 0)
	if err != nil || c.Peers.String() != "a,b:1,c" {
		t.Errorf("got %s, %v", c.Peers, err)
	}
}
