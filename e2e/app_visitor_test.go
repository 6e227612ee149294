package e2e

import (
	"fmt"
	"html"
	"math/rand/v2"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"strings"
	"testing"
)

// visitor is a browser that keeps cookies, and follows no redirect by itself.
type visitor struct {
	t      *testing.T
	site   *url.URL
	client *http.Client
}

// newVisitor returns a visitor whose cookies of analytics and consent are its own.
func newVisitor(t *testing.T, l *larder, seed uint64) *visitor {
	t.Helper()
	site, err := url.Parse(l.url + "/")
	must(t, err)
	v := &visitor{t: t, site: site, client: newClient(&http.Transport{})}
	t.Cleanup(v.client.CloseIdleConnections)
	v.client.Jar, err = cookiejar.New(nil)
	must(t, err)
	random := rand.New(rand.NewPCG(seed, 1))
	banners := []string{"OptanonConsent", "CookieConsent", "cookieyes-consent", "cmplz_policy_id", "euconsent-v2"}
	for _, name := range []string{"_ga", "_ga_X1Y2Z3", "_fbp", banners[random.IntN(len(banners))]} {
		v.client.Jar.SetCookies(site, []*http.Cookie{{Name: name, Value: fmt.Sprint(random.Uint64())}})
	}
	return v
}

// send requests a path or a full URL, which must be on the site.
func (v *visitor) send(method, target, body string, fields ...string) *answer {
	v.t.Helper()
	to, err := v.site.Parse(target)
	must(v.t, err)
	if to.Host != v.site.Host {
		v.t.Fatalf("%s is not on the site", to)
	}
	a := open(v.t, v.client, method, to.String(), strings.NewReader(body), fields...).finish()
	must(v.t, a.err)
	return a
}

func (v *visitor) get(target string, fields ...string) *answer {
	v.t.Helper()
	return v.send(http.MethodGet, target, "", fields...)
}

func (v *visitor) submit(target string, form url.Values, fields ...string) *answer {
	v.t.Helper()
	return v.send(http.MethodPost, target, form.Encode(), append(fields, "Content-Type: application/x-www-form-urlencoded")...)
}

// follow requests what a redirect leads to.
func (v *visitor) follow(a *answer) *answer {
	v.t.Helper()
	if a.StatusCode/100 != 3 {
		v.t.Fatalf("got %d, want a redirect: %.2000s", a.StatusCode, a.body)
	}
	return v.get(a.Header.Get("Location"))
}

// shows checks that the body has these texts.
func (a *answer) shows(texts ...string) *answer {
	a.t.Helper()
	contains(a.t, a.Request.URL.RequestURI(), a.body, texts...)
	return a
}

// hides checks that the body has none of these texts.
func (a *answer) hides(texts ...string) *answer {
	a.t.Helper()
	lacks(a.t, a.Request.URL.RequestURI(), a.body, texts...)
	return a
}

// extract returns the first group of a pattern's first match in the body, unescaped.
func (a *answer) extract(pattern string) string {
	a.t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(a.body)
	if match == nil {
		a.t.Fatalf("%s (%d) does not match %s:\n%.2000s", a.Request.URL, a.StatusCode, pattern, a.body)
	}
	return html.UnescapeString(match[1])
}
