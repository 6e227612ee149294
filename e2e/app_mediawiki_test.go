package e2e

import (
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// mediaWiki is an installed wiki behind Larder.
type mediaWiki struct {
	*larder
	pages map[string]string // the text of each, by its path
}

func startMediaWiki(t *testing.T) *mediaWiki {
	t.Helper()
	const source = "/usr/share/mediawiki"
	needFile(t, source+"/index.php", "apt-get install mediawiki php-sqlite3")
	l, upstream := startProfile(t, "mediawiki")
	w, php, dir := &mediaWiki{l, map[string]string{}}, needPHP(t), t.TempDir()
	runStep(t, []string{"MW_CONFIG_FILE=" + dir + "/LocalSettings.php"}, php, source+"/maintenance/install.php",
		"--dbtype=sqlite", "--dbpath="+dir, "--confpath="+dir, "--server="+l.url, "--scriptpath=", "--skins=Vector",
		"--pass=quince-and-medlar", "Pantry", "Ann")
	settings, err := filepath.Abs("testdata/mediawiki/settings.php")
	must(t, err)
	env := []string{"MW_CONFIG_FILE=" + settings, "SITE_DIRECTORY=" + dir, "SITE_PURGE_ADDRESS=" + l.adminAddr}
	importer := []string{source + "/maintenance/importTextFiles.php"}
	for n := range 10 {
		title := fmt.Sprint("Jam_", n)
		w.pages["/wiki/"+title] = "The text of " + title
		importer = append(importer, tempFile(t, title+".txt", w.pages["/wiki/"+title]))
	}
	runStep(t, env, php, importer...)
	// Pending jobs would purge pages while the crowd reads them.
	runStep(t, env, php, source+"/maintenance/runJobs.php")
	servePHP(t, upstream, source, "/index.php", env...)
	return w
}

func TestAppMediaWiki(t *testing.T) {
	chooseApp(t, "mediawiki")
	w := startMediaWiki(t)
	t.Run("crowd", func(t *testing.T) { sendCrowd(t, w.larder, w.pages) })
	t.Run("login", w.testLogin)
	t.Run("preview and edit", w.testEdit)
	t.Run("purge", w.testPurge)
}

func (w *mediaWiki) testLogin(t *testing.T) {
	const form, page, name = "/index.php?title=Special:UserLogin", "/wiki/Jam_1", `"wgUserName":"Ann"`
	ann, stranger := newVisitor(t, w.larder, 1), newVisitor(t, w.larder, 2)
	token := ann.get(form).extract(`name="wpLoginToken"[^>]* value="([^"]+)`)
	ann.submit(form, url.Values{
		"wpName": {"Ann"}, "wpPassword": {"quince-and-medlar"}, "wpLoginToken": {token}, "wpEditToken": {`+\`}, "authAction": {"login"},
	}).was(302, "PASS")
	w.purge("path=" + page)
	asset := assetsOf(ann.get(page).was(200, "PASS").shows(name))[0]
	stranger.get(page).was(200, "MISS").hides(name)
	stranger.submit(page, url.Values{"a": {"b"}}).was(200, "PASS")
	stranger.get(page).was(200, "HIT").hides(name).has("Set-Cookie:")
	ann.get(page).was(200, "PASS").shows(name)
	ann.get(asset)
	ann.get(asset).was(200, "HIT")
	ann.get("/wiki/Special:Preferences").was(200, "PASS")
	stranger.get("/wiki/Special:Preferences").was(302, "PASS")
}

func (w *mediaWiki) testEdit(t *testing.T) {
	const page, target = "/wiki/Jam_2", "/index.php?title=Jam_2&action=submit"
	editor, reader := newVisitor(t, w.larder, 3), newVisitor(t, w.larder, 4)
	editing := editor.get("/index.php?title=Jam_2&action=edit")
	form := url.Values{"wpTextbox1": {"Now with plums"}, "wpPreview": {"1"}}
	for _, name := range []string{"wpEditToken", "wpUnicodeCheck", "wpStarttime", "wpEdittime", "editRevId", "wpUltimateParam"} {
		form.Set(name, editing.extract(`value="([^"]*)" name="`+name+`"`))
	}
	editor.submit(target, form).was(200, "PASS").shows("<p>Now with plums")
	reader.get(page).was(200, "HIT").hides("plums")

	form.Del("wpPreview")
	editor.follow(editor.submit(target, form, "X-Forwarded-For: 192.0.2.7")).was(200, "PASS").shows("Now with plums")
	reader.get(page).was(200, "MISS").shows("Now with plums")
	reader.get("/index.php?title=Jam_2&action=history").shows("192.0.2.7")
}

// An edit by the API names no page in its URL or its answer, so only the wiki's own
// PURGE can make it show before the profile's max_ttl is over.
func (w *mediaWiki) testPurge(t *testing.T) {
	editor, reader := newVisitor(t, w.larder, 5), newVisitor(t, w.larder, 6)
	for _, title := range []string{"Jam_3", "Crème_(brûlée)"} {
		page := "/wiki/" + strings.NewReplacer("%28", "(", "%29", ")").Replace(url.PathEscape(title))
		for _, text := range []string{"With quinces", "With figs"} {
			editor.submit("/api.php", url.Values{"action": {"edit"}, "format": {"json"}, "title": {title}, "text": {text}, "token": {`+\`}}).shows("Success")
			eventually(t, "a hit with the new text", func() bool {
				a := reader.get(page + "?fbclid=1")
				return a.Header.Get("X-Cache") == "HIT" && strings.Contains(a.body, text)
			})
		}
	}
	reader.get("/wiki/Jam_4").was(200, "HIT")
	w.advance(5 * time.Minute)
	reader.get("/wiki/Jam_4").was(200, "MISS")
}
