package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy"
)

// advice waits for a kind of advice, since a request is weighed after it is answered.
// It returns the kinds in their order, and that one's names, and its setting or rule
// as a setting for start.
func (l *larder) advice(kind string, leastShare float64) (kinds, names, setting string) {
	l.t.Helper()
	eventually(l.t, fmt.Sprint("advice on ", kind, " for ", leastShare), func() bool {
		a := l.admin("GET", "/advice", "")
		lacks(l.t, "advice", a.body, "SECRET")
		kinds, setting = "", ""
		for _, s := range decode[proxy.Advice](a).Advice {
			kinds = strings.TrimSpace(kinds + " " + s.Kind)
			if s.Kind != kind || s.Share < leastShare {
				continue
			}
			if s.SafeIf == "" || s.Share > 1 {
				l.t.Errorf("advice: %+v", s)
			}
			names, setting = strings.Join(slices.Sorted(slices.Values(s.Names)), " "), strings.TrimPrefix(s.Setting, "LARDER_")
			if s.Rule != "" {
				setting = "RULES=" + tempFile(l.t, "rules.yaml", s.Rule)
			}
		}
		return setting != ""
	})
	return kinds, names, setting
}

func TestFollowingAdviceGainsTheHits(t *testing.T) {
	const requests, pages = 100, 4
	for kind, c := range map[string]struct {
		reply, request, names string // fields are separated by bars, and # is the number of the request
	}{
		"cookies":      {fresh, "|Cookie: _ga=SECRET#; notice=SECRET#; lang_seen=SECRET", "lang_seen notice"},
		"query":        {fresh, "?utm_source=SECRET#&ref=SECRET#&lang=en", "ref utm_source"},
		"vary":         {fresh + "|Vary: User-Agent, Accept-Encoding, X-Trace", "|User-Agent: SECRET#|X-Trace: SECRET#", "user-agent x-trace"},
		"lifetime":     {"X-A: 1", "", ""},
		"set-cookie":   {fresh + "|Set-Cookie: seen=SECRET", "", "seen"},
		"static-files": {"Last-Modified: Mon, 01 Jan 2001 00:00:00 GMT", ".css|Cookie: PHPSESSID=SECRET#", ""},
		"profile":      {`Link: <http://a/wp-json/>; rel="https://api.w.org/"`, "/?fbclid=SECRET#|Cookie: notice=SECRET#", ""},
	} {
		t.Run(kind, func(t *testing.T) {
			l, o := setup(t, func(call *call) { call.reply(200, call.URL.Path, append(strings.Split(c.reply, "|"), asHTML)...) })
			browse := func(l *larder) {
				for i := range requests {
					parts := strings.Split(strings.ReplaceAll(c.request, "#", fmt.Sprint(i)), "|")
					l.get(fmt.Sprint("/", i%pages, parts[0]), parts[1:]...)
				}
			}
			browse(l)
			equal(t, "offload before", l.stats().OffloadRatio, 0)
			kinds, names, setting := l.advice(kind, 0.9)
			equal(t, "first", strings.Fields(kinds)[0], kind)
			equal(t, "names", names, c.names)

			advised := start(t, o.URL, setting)
			browse(advised)
			equal(t, "offload after", advised.stats().OffloadRatio, float64(requests-pages)/requests)
		})
	}
}

func TestAdviceLeavesAloneWhatTheApplicationNeeds(t *testing.T) {
	l, _ := setup(t, func(c *call) {
		query := c.URL.Query()
		if len(query.Get("q")) > 1 {
			query.Set("q", "nothing found")
		}
		fields := []string{fresh, asHTML, "Vary: Accept-Language, Origin"}
		if cookie := query.Get("set"); cookie != "" {
			fields = append(fields, "Set-Cookie: "+cookie+"=SECRET; Path=/; "+query.Get("as"))
		}
		language, _, _ := strings.Cut(c.Header.Get("Accept-Language"), "-")
		c.reply(200, "page "+query.Get("page")+query.Get("q")+language, fields...)
	})
	for i := range 30 {
		l.get(fmt.Sprint("/list?page=", i))
		l.get(fmt.Sprint("/search?q=", i))
		l.get(fmt.Sprint("/file?token=SECRET", i))
		l.get(fmt.Sprint("/bare?SECRET", i%3, "&SECRETbase", i, "=="))
		l.get("/language", fmt.Sprint("Accept-Language: ", []string{"en", "de"}[i/2%2], "-", i))
		l.get("/balanced?set=AWSALB")
		l.get("/form?set=zz&as=HttpOnly")
		l.get("/mine", "Cookie: zz=SECRET")
		l.get(fmt.Sprint("/next?_rsc=", i))
		l.get("/cors", fmt.Sprint("Origin: http://", i))
		l.get("/account", fmt.Sprint("Cookie: notice=1; app_session=SECRET", i))
		l.get("/bare", "Cookie: SECRETbare")
		l.get(fmt.Sprint("/last?gclid=SECRET", i))
	}
	kinds, names, _ := l.advice("query", 29.0/390)
	equal(t, "advice", kinds+": "+names, "query: gclid")
	newOperator(t, l.adminAddr).run("advise", 0, "1. 7.4% of requests", `drop_query: ["gclid"]`, "Safe only if", "seem to identify users: app_session, zz.", "256 MiB")
}

func TestAdviceNamesCookiesThatARuleKeys(t *testing.T) {
	l, _ := setup(t, cacheable, rules(t, "- {name: pages, key: {headers: Cookie}}"))
	for i := range 10 {
		l.get("/", fmt.Sprint("Cookie: banner=SECRET", i))
	}
	_, names, _ := l.advice("cookies", 0.9)
	equal(t, "names", names, "banner")
	contains(t, "advice", l.admin("GET", "/advice", "").body, `the rule for those requests, lately \"pages\"`)
}

func TestAdviceRecognisesApplications(t *testing.T) {
	for profile, reply := range map[string]string{
		"drupal": "X-Generator: Drupal 11 (https://www.drupal.org)", "magento": "X-Magento-Tags: store", "nextjs": "X-Powered-By: Next.js",
		"symfony": "Cache-Control: no-cache, private", "mediawiki": fresh,
	} {
		t.Run(profile, func(t *testing.T) {
			page := func(c *call) {
				generator := map[string]string{fresh: "MediaWiki 1.39"}[reply]
				c.reply(200, `<meta name="generator" content="`+generator+`">`, reply, asHTML)
			}
			l, o := setup(t, page)
			l.get("/")
			_, _, setting := l.advice("profile", 0)
			equal(t, "setting", setting, "PROFILE="+profile)

			l = start(t, o.URL, setting)
			l.get("/")
			eventually(t, "the application", func() bool { return decode[proxy.Advice](l.admin("GET", "/advice", "")).Application == profile })
			lacks(t, "advice", l.admin("GET", "/advice", "").body, "LARDER_PROFILE")
		})
	}
}

func TestAdviceOnTheSizeOfTheCache(t *testing.T) {
	l, _ := setup(t, func(c *call) { c.reply(200, filler(10<<10), fresh) }, "CACHE_SIZE=512KiB")
	for i := range 800 {
		l.get(fmt.Sprint("/", i%80))
	}
	_, _, setting := l.advice("size", 0.1)
	equal(t, "setting", setting, "CACHE_SIZE=1MiB")
	curve := decode[proxy.Advice](l.admin("GET", "/advice", "")).SizeCurve
	var budgets []int64
	for _, point := range curve {
		budgets = append(budgets, point.BudgetBytes>>10)
	}
	equal(t, "budgets", fmt.Sprint(budgets), "[128 256 512 1024 2048 4096]")
	equal(t, "at the budget", fmt.Sprintf("%.4f", curve[2].HitRatio), fmt.Sprintf("%.4f", l.stats().HitRatio))
}

func TestFiguresCountEveryRequest(t *testing.T) {
	l, o := setup(t, func(c *call) {
		switch c.URL.Path {
		case "/page":
			c.ok(fresh)
		case "/gone":
			c.reply(404, "", forOneUser)
		default:
			c.reply(503, "", forOneUser)
		}
	})
	for _, target := range []string{"/page", "/page", "/page", "/page", "/gone", "/gone?key=SECRET", "/gone", "/down?key=SECRET"} {
		l.get(target)
	}
	eventually(t, "the last status", func() bool {
		s := l.stats()
		return s.Statuses["5xx"] == 1 && len(s.Busiest) == 3 && s.Busiest[0].Share == 0.5
	})
	s := l.stats()
	equal(t, "ratios", fmt.Sprint(s.OffloadRatio, s.HitRatio), "0.375 0.75")
	equal(t, "statuses", fmt.Sprint(s.Statuses), "map[1xx:0 2xx:4 3xx:0 4xx:3 5xx:1]")
	equal(t, "busiest", fmt.Sprint(s.Busiest), fmt.Sprintf("[{%s/page 0.5 0.75} {%[1]s/gone 0.375 0} {%[1]s/down 0.125 0}]", l.url))
	equal(t, "upstream", s.Upstream.Address+": "+s.Upstream.LastError, o.URL+": status 503, for /down")
	contains(t, "metrics", l.admin("GET", "/metrics", "").body, `larder_responses_total{class="4xx"} 3`)
	if out := newOperator(t, l.adminAddr).run("stats", 0, "Offload 37.5% of all requests", "Last error status 503"); !strings.HasPrefix(out, "Offload") {
		t.Errorf("the figures start with %.20q", out)
	}
	o.stop()
	l.get("/other")
	contains(t, "last error", l.stats().Upstream.LastError, "connection refused")
}
