package e2e

import (
	"flag"
	"fmt"
	"mime/multipart"
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"
)

var nextModules = flag.String("next-modules", "", "the node_modules directory that holds Next.js, for -apps nextjs")

// nextSite is two production builds of one application, of which one runs behind Larder.
type nextSite struct {
	*larder
	dir, upstream string
	server        *process
}

func startNextSite(t *testing.T) *nextSite {
	t.Helper()
	need(t, "node", "apt-get install nodejs")
	needFile(t, *nextModules+"/next/package.json", "make apps APPS=nextjs")
	s := &nextSite{dir: t.TempDir()}
	must(t, os.CopyFS(s.dir, os.DirFS("testdata/nextjs")))
	must(t, os.Symlink(*nextModules, s.dir+"/node_modules"))
	for _, release := range []string{"one", "two"} {
		runStep(t, s.env(release), "node", s.program(), "build", s.dir)
	}
	s.larder, s.upstream = startProfile(t, "nextjs")
	s.deploy(t, "one")
	return s
}

func (s *nextSite) program() string { return s.dir + "/node_modules/next/dist/bin/next" }

func (s *nextSite) env(release string) []string {
	return []string{"RELEASE=" + release, "NEXT_TELEMETRY_DISABLED=1", "HOME=" + s.dir}
}

func (s *nextSite) deploy(t *testing.T, release string) {
	t.Helper()
	s.server = startDaemon(t, s.env(release), "node", s.program(), "start", s.dir, "-H", "127.0.0.1", "-p", portOf(s.upstream))
	awaitListening(t, s.upstream)
}

func TestAppNextjs(t *testing.T) {
	chooseApp(t, "nextjs")
	s := startNextSite(t)
	t.Run("crowd", s.testCrowd)
	t.Run("navigation", s.testNavigation)
	t.Run("logins", s.testLogins)
	t.Run("own rules", s.testOwnRules)
	t.Run("draft mode", s.testDraftMode)
	t.Run("server action", s.testServerAction)
	t.Run("revalidation", s.testRevalidation)
	t.Run("outage and deploy", s.testDeploy)
}

func (s *nextSite) testCrowd(t *testing.T) {
	pages := map[string]string{"/": "Release one", "/news": "News: none"}
	for n := range 8 {
		pages[fmt.Sprint("/posts/jam-", n)] = fmt.Sprint("The text of jam-", n)
	}
	sendCrowd(t, s.larder, pages)
}

// The router asks for a page's data by a header, and Next.js redirects to the _rsc that fits it.
func (s *nextSite) testNavigation(t *testing.T) {
	const router, payload = "Rsc: 1", "Content-Type: text/x-component"
	v := newVisitor(t, s.larder, 1)
	v.get("/posts/jam-1")
	data := v.get("/posts/jam-1", router).was(307, "PASS").Header.Get("Location")
	contains(t, "the redirect", data, "_rsc")
	v.get(data, router).was(200, "MISS").has(payload)
	v.get(data, router).was(200, "HIT").has(payload)
	v.get(data).shows("<html>")
	v.get("/posts/jam-1").shows("<html>")
}

func (s *nextSite) testLogins(t *testing.T) {
	stranger := newVisitor(t, s.larder, 2)
	for _, user := range []string{"ann", "bob"} {
		v := newVisitor(t, s.larder, 3)
		v.submit("/api/login", url.Values{"user": {user}}).was(200, "PASS")
		for range 2 {
			v.get("/account").was(200, "PASS").shows("Hello, " + user)
			stranger.get("/account").was(200, "PASS").shows("Hello, stranger")
			v.get("/members").shows("The secret recipe").has("Cache-Control: s-maxage=31536000")
			stranger.get("/members").was(307, "PASS").hides("The secret recipe")
		}
	}
}

func (s *nextSite) testOwnRules(t *testing.T) {
	for _, rule := range []string{"upstream: " + s.upstream, "response_headers: {set: {Strict-Transport-Security: max-age=60}}"} {
		layered := *s
		layered.larder = start(t, s.upstream, "PROFILE=nextjs", rules(t, "- "+rule))
		layered.testLogins(t)
	}
}

func (s *nextSite) testDraftMode(t *testing.T) {
	const page = "/posts/jam-2"
	editor, reader := newVisitor(t, s.larder, 4), newVisitor(t, s.larder, 5)
	// The cookie is Secure, which a browser accepts from loopback.
	cookie, _, _ := strings.Cut(editor.get("/api/draft").Header.Get("Set-Cookie"), ";")
	s.purge("path=" + page)
	editor.get(page, "Cookie: "+cookie).was(200, "PASS").shows("The draft of jam-2")
	reader.get(page).was(200, "MISS").shows("The text of jam-2")
	editor.get(page, "Cookie: "+cookie).was(200, "PASS").shows("The draft of jam-2")
}

func (s *nextSite) testServerAction(t *testing.T) {
	v := newVisitor(t, s.larder, 6)
	var body strings.Builder
	form := multipart.NewWriter(&body)
	must(t, form.WriteField(v.get("/news").extract(`name="(\$ACTION_ID_\w+)"`), ""))
	must(t, form.WriteField("text", "plums"))
	must(t, form.Close())
	v.send(http.MethodPost, "/news", body.String(), "Content-Type: "+form.FormDataContentType(), "Origin: "+s.url).was(200, "PASS")
	v.get("/news").was(200, "MISS").shows("News: plums")
}

func (s *nextSite) testRevalidation(t *testing.T) {
	v := newVisitor(t, s.larder, 7)
	v.get("/news")
	v.submit("/api/publish", url.Values{"text": {"figs"}}).was(200, "PASS")
	v.get("/news").hides("figs")
	s.advance(10 * time.Second)
	v.get("/news").was(200, "MISS").shows("News: figs")
}

func (s *nextSite) testDeploy(t *testing.T) {
	v := newVisitor(t, s.larder, 8)
	asset := assetsOf(v.get("/").shows("Release one"))[0]
	s.server.kill()
	s.advance(time.Minute)
	v.get("/").was(200, "STALE").because("stale-if-error").shows("Release one")

	s.deploy(t, "two")
	s.advance(5 * time.Second)
	v.get("/").was(200, "MISS").shows("Release two")
	v.get(asset).was(200, "HIT")
}
