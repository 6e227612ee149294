package advice

import (
	"bytes"
	"net/http"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// application is one that has a profile.
type application struct {
	profile, title string
	needs          string // what must be true of it
}

// applications has Symfony last, because some of the others are built on it.
var applications = []application{
	{"wordpress", "WordPress", "Pages are the same for all visitors who have not signed in, commented, unlocked a post or filled a cart. A plugin with a cookie of its own needs that added to the profile's bypass_cookies."},
	{"mediawiki", "MediaWiki", "LocalSettings.php sets $wgUseCdn = true, without which MediaWiki marks every page private, and names Larder's admin port in $wgCdnServers."},
	{"nextjs", "Next.js", "Pages that middleware guards or varies say private, or name what they depend on in Vary."},
	{"drupal", "Drupal", "Drupal's maximum age for caches is above zero, and no module personalises pages without a session."},
	{"magento", "Magento", "Magento's full-page cache is set to Varnish, so that it marks the pages that can be shared."},
	{"symfony", "Symfony", "Only responses that are the same for every user say public or s-maxage."},
}

// Fetched looks for signs of a known application in the header of a response, as the
// upstream sent it, and for the cookies of its sessions. Requests show nothing, since
// scanners ask any site for WordPress.
func (a *Advisor) Fetched(target string, res *message.Response) {
	weight := a.sample()
	if weight == 0 {
		return
	}
	if profile := recognise(target, res); profile != "" || res.Header.Has("Set-Cookie") {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.signs[profile] += weight
		a.setCookieNames(res.Header)
	}
}

func recognise(target string, res *message.Response) (profile string) {
	h := res.Header
	for _, f := range h {
		if f.Name[0]|0x20 != 'x' && !f.IsAny("Link", "Set-Cookie") {
			continue
		}
		switch name := strings.ToLower(f.Name); {
		case name == "x-pingback" || name == "link" && strings.Contains(f.Value, "api.w.org") || name == "x-redirect-by" && f.Value == "WordPress":
			return "wordpress"
		case strings.HasPrefix(name, "x-drupal-") || name == "x-generator" && strings.HasPrefix(f.Value, "Drupal"):
			return "drupal"
		case strings.HasPrefix(name, "x-magento-") || name == "set-cookie" && strings.HasPrefix(f.Value, "X-Magento-Vary="):
			return "magento"
		case strings.HasPrefix(name, "x-nextjs-") || name == "x-powered-by" && strings.Contains(f.Value, "Next.js"):
			return "nextjs"
		}
	}
	switch cacheControl := h.Get("Cache-Control"); {
	case strings.HasSuffix(cacheControl, ", must-revalidate, max-age=0") && h.Has("Content-Language") && h.Lists("Vary", "Cookie"),
		res.Status == http.StatusOK && strings.Contains(target, "/load.php?") && strings.Contains(target, "modules=") && h.Has("ETag"):
		return "mediawiki"
	case h.Has("X-Debug-Token") || h.Has("X-Symfony-Cache"),
		cacheControl == "no-cache, private" && !strings.Contains(h.Joined("Set-Cookie"), "XSRF-TOKEN"): // which is Laravel's
		return "symfony"
	}
	return ""
}

// generatorOf returns the profile of the application that a page's generator tag names.
func generatorOf(o *store.Object) (profile string) {
	if !strings.HasPrefix(o.Head.Get("Content-Type"), "text/html") {
		return ""
	}
	_, name, _ := bytes.Cut(o.Body.At(0), []byte(`name="generator" content="`))
	for _, app := range applications {
		if bytes.HasPrefix(name, []byte(app.title)) {
			return app.profile
		}
	}
	return ""
}

// application returns the one that has left the most signs, or nil.
func (a *Advisor) application() (found *application) {
	most := 0.5
	for i, app := range applications {
		if n := a.signs[app.profile]; n > most && (app.profile != "symfony" || found == nil) {
			found, most = &applications[i], n
		}
	}
	return found
}
