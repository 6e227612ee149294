package route

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/internal/profiles"
	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

func TestAHigherLayerChangesOnlyTheKeysThatItNames(t *testing.T) {
	table := newTable(t, `
- name: top
  continue: true
  default_ttl: 1m
  override_private: false
  bypass_cookies: a
  key: {headers: X-A, keep_query: page}
  response_headers: {set: {X-Both: top}, remove: X-Gone*}
- {match: {path: /other}, ttl: 1s}
- default_ttl: 2m
  max_ttl: 1h
  override_private: true
  key: {headers: [x-a, X-B], sort_query: true}
  response_headers: {set: {x_both: low, X-Gone-Too: low, X-Low: low}}
- {negative_ttl: 1s}`, "LARDER_PROFILE=wordpress", "LARDER_STALE_IF_ERROR=7m")
	r := table.For("a.test", "/")
	p := r.Policy
	got := fmt.Sprintln(r.Name, p.Judge.TTL, p.Judge.DefaultTTL, p.Judge.MaxTTL, p.Judge.NegativeTTL, p.Judge.WhileRevalidate, p.Judge.IfError,
		p.Judge.OverridePrivate, p.BypassCookies[:2], p.KeyHeaders, p.Query, p.IgnoreCookies, text(p.ResponseEdit.AppendEdited(nil, nil)))
	const want = "top 0s 1m0s 1h0m0s 5s 30s 7m0s false [a wordpress_logged_in_*] [x-a x-b] {[page] true true} [*] X-Both: top | X-Low: low\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestAProfilesBypassHoldsUntilARuleLiftsIt(t *testing.T) {
	for rule, want := range map[string]vocab.Reason{
		"- ttl: 1m":       vocab.RuleBypass,
		"- bypass: false": vocab.None,
		"- profile: none": vocab.None,
		"- {bypass: true, continue: true}\n- bypass: false": vocab.RuleBypass,
	} {
		if got := routed(newTable(t, rule, "LARDER_PROFILE=wordpress"), request("GET /wp-json/posts")).Bypass; got != want {
			t.Errorf("%s: bypass %q; want %q", rule, got, want)
		}
	}
}

func TestAProfileLoosensOnlyForItsOwnApplication(t *testing.T) {
	for rules, whole := range map[string]bool{
		"- upstream: localhost:3000":                                  true,
		"- upstream: ':3000,:3001'":                                   true,
		"- upstream: ':4000'":                                         false,
		"- {upstream: ':4000', profile: wordpress}":                   true,
		"- {profile: wordpress, continue: true}\n- upstream: ':4000'": false,
		"- {upstream: ':4000', continue: true}\n- profile: wordpress": false,
	} {
		p := newTable(t, rules, "LARDER_PROFILE=wordpress").For("a.test", "/").Policy
		if loosened := p.Judge.DefaultTTL > 0 || len(p.IgnoreCookies)+len(p.Query.Names) > 0; loosened != whole || len(p.BypassCookies) == 0 {
			t.Errorf("%s: %+v", rules, p)
		}
	}
}

// ownKeys are things that a user's rule may say without meaning to share a credential.
var ownKeys = []string{
	"ttl: 1h", "default_ttl: 1h", "bypass: false", "upstream: ':4000'", "override_private: true", "set_cookie: strip", "esi: true",
	"key: {ignore_cookies: notice}", "key: {ignore_cookies: '*'}", "key: {ignore_cookies: []}", "key: {cookies: lang}", "key: {body: 1KiB}",
	"key: {headers: X-A}", "bypass_cookies: other", "request_headers: {remove: X-A}",
}

// A request with a credential that the profile alone keeps from strangers must, under any rules,
// pass, or have a key of its own, or be fetched without the credential.
func TestNoLayeringSharesACredential(t *testing.T) {
	credentials := []string{
		"Authorization: Basic YQ==", "Cookie: wordpress_logged_in_1=a", "Cookie: SESSa=a", "Cookie: wiki_session=a", "Cookie: __prerender_bypass=a",
		"Cookie: session=a", "Cookie: store=a", "Cookie: NO_CACHE=1",
	}
	paths := []string{"/", "/api/a", "/wp-json/a", "/wp-admin/css/a.css", "/user", "/core/misc/a.js", "/static/a", "/customer", "/w/load.php", "/_next/static/a", "/?preview=1"}
	// isShared reports whether a fill would send the credential, for the entry that a stranger gets.
	isShared := func(table *Table, line, credential string) bool {
		holder, stranger := routed(table, request(line, credential)), routed(table, request(line))
		return holder.Bypass == vocab.None && holder.Key == stranger.Key && strings.Contains(text(holder.Header), credential)
	}
	random := rand.New(rand.NewPCG(1, 0))
	for _, profile := range profiles.Names() {
		alone := newTable(t, "", "LARDER_PROFILE="+profile)
		for range 40 {
			var rules string
			for range 1 + random.IntN(3) {
				rules += "- {continue: true, " + ownKeys[random.IntN(len(ownKeys))] + "}\n"
			}
			table := newTable(t, rules, "LARDER_PROFILE="+profile)
			for _, credential := range credentials {
				if isShared(alone, "GET /", credential) { // The profile leaves it to the response to say.
					continue
				}
				// Without ignore_cookies, a cookie that a profile does not name is a credential like any other.
				if r := routed(alone, request("GET /", credential)); r.Bypass == vocab.None && r.Key == routed(alone, request("GET /")).Key {
					continue
				}
				for _, path := range paths {
					for _, method := range []string{"GET ", "POST "} {
						if isShared(table, method+path, credential) && !isShared(alone, "GET "+path, credential) {
							t.Errorf("%s%s with %s is shared under %s and\n%s", method, path, credential, profile, rules)
						}
					}
				}
			}
		}
	}
}

// Stored keys have these identities, so they must not change.
func TestIdentitiesKeepTheirForm(t *testing.T) {
	for rule, want := range map[string]string{
		"- {ttl: 1h, key: {drop_query: a}, response_headers: {remove: Server}}":                                                  "",
		"- {match: {cookies: a, headers: X-A=1}, bypass_cookies: b, set_cookie: strip, override_private: true, upstream: ':81'}": "849110b7716c55ed641b67c0",
		"- {key: {headers: X-A, cookies: a, ignore_cookies: b}, request_headers: {set: {X-B: c}, remove: X-C}}":                  "ef0d201914101da4bcb8184e",
		"- {profile: drupal}": "75b69402a1ed7a284a5984a7",
	} {
		if got := routed(newTable(t, rule), request("GET /", "Cookie: a=1", "X-A: 1")).route.Policy.Identity; got != want {
			t.Errorf("%s: the identity is %q; want %q", rule, got, want)
		}
	}
}

func TestReleasedEntriesAreFoundUnlessTheyLackASafeguard(t *testing.T) {
	const files = "- {match: {path: /core/misc/*}, key: {ignore_cookies: '*'}%s}"
	copied, _ := profiles.Text("drupal")
	_, copied, _ = strings.Cut(copied, "rules:\n")
	for _, c := range []struct {
		profile, rules, path string
		found                bool
	}{
		{"", "- ttl: 1h", "/", true},
		{"nextjs", "", "/", true},
		{"nextjs", "- ttl: 1h", "/", false},
		{"nextjs", "- {ttl: 1h, profile: none}", "/", true},
		{"symfony", "- {ttl: 1h, esi: true}", "/", true},
		{"drupal", fmt.Sprintf(files, ""), "/core/misc/a.js", false}, // Authorization did not pass.
		{"drupal", fmt.Sprintf(files, ", profile: none"), "/core/misc/a.js", true},
		{"drupal", copied, "/", true},
		{"", copied, "/", true},
	} {
		table := newTable(t, c.rules, "LARDER_PROFILE="+c.profile)
		r := routed(table, request("GET "+c.path))
		top := slices.Concat(table.own, table.profiles[c.profile])
		id := top[slices.IndexFunc(top, func(r *rule) bool { return r.matches(&query{request("GET /"), "", c.path}) })].ReleasedID
		released := string(r.ESI.AppendFacet([]byte("http://example.com" + c.path + "\nrule=" + id)))
		if renamed := cache.Renamer(table.Renames)(released); (renamed == r.Key) != c.found || (r.FormerKey() == released) != c.found {
			t.Errorf("%s under %.60q: %q becomes %q; the key is %q and was %q", c.profile, c.rules, released, renamed, r.Key, r.FormerKey())
		}
	}
}

func TestAPurgeCoversAQueryThatTwoLayersShape(t *testing.T) {
	table := newTable(t, "- key: {sort_query: true}", "LARDER_PROFILE=wordpress")
	const target = "/?b=1&utm_source=x&a=2"
	keyed := purge.Selector{Host: "a.test", Target: routed(table, request("GET "+target)).Target}
	if got := table.SelectURL("a.test", target); keyed.Target != "/?a=2&b=1" || !slices.Contains(got, keyed) {
		t.Errorf("got %v; want %v among them", got, keyed)
	}
}

func TestAWritePurgesItsLocationAsTheLayersKeyIt(t *testing.T) {
	r := routed(newTable(t, "- key: {drop_query: ref}", "LARDER_PROFILE=wordpress"), request("POST /wp-comments-post.php"))
	if got := r.SelectURL("a.test", "/post?ref=1"); !slices.Contains(got, purge.Selector{Host: "a.test", Target: "/post"}) {
		t.Errorf("got %v", got)
	}
}

func TestEachSpellingOfAnUpstreamIsABackendOfItsOwn(t *testing.T) {
	spellings := []string{"http://127.0.0.1:3000", "h2c://127.0.0.1:3000", "http://[::1]:3000", "http://localhost:3000", "http://localhost:3000,http://b:80"}
	var rules string
	for i, spelling := range spellings {
		rules += fmt.Sprintf("- {match: {path: /%d}, upstream: '%s'}\n", i, spelling)
	}
	table, identities := newTable(t, rules), map[string]bool{}
	for i, want := range spellings {
		r := routed(table, request(fmt.Sprint("GET /", i)))
		res, err := r.Origin.Do(t.Context(), r.Request, nil)
		must(t, err)
		if identity := r.route.Policy.Identity; res.Phrase != want || identities[identity] || (identity == "") != (i == 0) {
			t.Errorf("%s goes to %s, with the identity %q", want, res.Phrase, identity)
		}
		identities[r.route.Policy.Identity] = true
	}
}

func TestWhichEditsOfAnUpstreamKeepItsIdentity(t *testing.T) {
	const named = "- upstream: a\nupstreams: {a: {%s}}"
	for _, c := range []struct {
		setting, before, after string
		keeps                  bool
	}{
		{"", "- upstream: ':81'", "- upstream: '127.0.0.1:81,:82'", true},
		{"", "- {match: {path: /}, upstream: ':81,:82'}", "- {match: {path: /}, upstream: ':81,:82'}\n- upstream: ':81'", true},
		{"", "- upstream: ':81'", "- upstream: ':82'", false},
		{"PROFILE=nextjs", fmt.Sprintf(named, "addresses: ':3000'"), fmt.Sprintf(named, "addresses: ':82'"), true},
		{"UPSTREAM_OWN_HOST=true", fmt.Sprintf(named, "addresses: 'a:80'"), fmt.Sprintf(named, "addresses: 'a:80,b:80'"), true},
		{"UPSTREAM_OWN_HOST=true", fmt.Sprintf(named, "addresses: 'a:80'"), fmt.Sprintf(named, "addresses: 'b:80'"), false},
		{"", fmt.Sprintf(named, "addresses: 'https://a'"), fmt.Sprintf(named, "addresses: 'https://a', server_name: b"), false},
	} {
		identity := func(rules string) string {
			return newTable(t, rules, "LARDER_"+c.setting).For("a.test", "/").Policy.Identity
		}
		if keeps := identity(c.before) == identity(c.after); keeps != c.keeps {
			t.Errorf("%s, from %q to %q: keeps %t", c.setting, c.before, c.after, keeps)
		}
	}
}

func TestTheHostIndexFindsWhatASearchInOrderWould(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 0))
	word := func(letters string) (w string) {
		for range 1 + random.IntN(4) {
			w += string(letters[random.IntN(len(letters))])
		}
		return w
	}
	for range 60 {
		var rules string
		var hosts [][]string
		for i := range 12 {
			hosts = append(hosts, []string{word("ab*"), word("abab*")})
			rules += fmt.Sprintf("- {name: r%d, match: {host: ['%s']}}\n", i, strings.Join(hosts[i], "', '"))
		}
		table := newTable(t, rules+"- {name: r-1}")
		for range 40 {
			host := word("ab")
			want := fmt.Sprint("r", slices.IndexFunc(hosts, func(patterns []string) bool { return wildcard.Any(patterns, host) }))
			if got := table.For(host, "/").Name; got != want {
				t.Fatalf("%s matches %s; want %s of\n%s", host, got, want, rules)
			}
		}
	}
}

func TestATableKeepsABoundedNumberOfStacks(t *testing.T) {
	table := newTable(t, "- {match: {query: a}, ttl: 1m, continue: true}\n- {match: {query: b}, max_ttl: 1s}")
	table.nodes.Store(maxNodes)
	if p := table.For("a.test", "/a%20b/?a&b").Policy; p.Judge.TTL != time.Minute || p.Judge.MaxTTL != time.Second || table.nodes.Load() != maxNodes {
		t.Errorf("%d nodes, and the policy %+v", table.nodes.Load(), p.Judge)
	}
}

func TestFindingALayeredRouteAllocatesNothing(t *testing.T) {
	table := newTable(t, "- {match: {host: '*.a.test'}, ttl: 1m, continue: true}\n- {match: {host: www.a.test}, bypass: false}", "LARDER_PROFILE=wordpress")
	req := &message.Request{Method: http.MethodGet, Host: "www.a.test:8080", Target: "/wp-json/a"}
	if allocations := testing.AllocsPerRun(100, func() { table.Find(req) }); allocations != 0 {
		t.Errorf("%v allocations; want none", allocations)
	}
}

// BenchmarkFind looks for the last of many sites, half of which are named by a pattern.
func BenchmarkFind(b *testing.B) {
	for _, sites := range []int{10, 10_000} {
		b.Run(fmt.Sprint("hosts=", sites), func(b *testing.B) {
			var rules strings.Builder
			for i := range sites {
				fmt.Fprintf(&rules, "- {match: {host: '%ssite-%d.test'}, ttl: 1m}\n", []string{"*.", ""}[i%2], i)
			}
			table := newTable(b, rules.String())
			req := &message.Request{Method: http.MethodGet, Host: fmt.Sprintf("site-%d.test", sites-1), Target: "/"}
			for b.Loop() {
				if table.Find(req).Policy.Judge.TTL != time.Minute {
					b.Fatal("the rule was not found")
				}
			}
		})
	}
}
