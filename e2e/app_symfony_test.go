package e2e

import (
	"fmt"
	"net/url"
	"os"
	"testing"
	"time"
)

func startSymfony(t *testing.T) *larder {
	t.Helper()
	needFile(t, "/usr/share/php/Symfony/Bundle/FrameworkBundle/autoload.php", "apt-get install php-symfony-framework-bundle")
	l, upstream := startProfile(t, "symfony")
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/symfony")))
	// nginx states no lifetime, so the asset's is guessed from its age.
	deployed := time.Now().Add(-time.Hour)
	must(t, os.Chtimes(dir+"/public/assets/site.css", deployed, deployed))
	servePHP(t, upstream, dir+"/public", "/index.php", "SITE_DIRECTORY="+dir)
	return l
}

func TestAppSymfony(t *testing.T) {
	chooseApp(t, "symfony")
	l := startSymfony(t)
	const menu = `<nav>(\w+)</nav>`

	t.Run("crowd", func(t *testing.T) {
		pages := map[string]string{}
		for n := range 10 {
			pages[fmt.Sprint("/pages/jam-", n)] = fmt.Sprint("<p>Hello, stranger</p><main>The text of jam-", n)
		}
		sendCrowd(t, l, pages)
	})
	t.Run("private fragment", func(t *testing.T) {
		visitors := map[string]*visitor{"ann": newVisitor(t, l, 1), "bob": newVisitor(t, l, 2), "stranger": newVisitor(t, l, 3)}
		for _, user := range []string{"ann", "bob"} {
			v := visitors[user]
			v.follow(v.submit("/login", url.Values{"user": {user}})).is(200, "PASS", "<p>Hello, "+user+"</p>")
		}
		l.purge("all=true")
		shared := visitors["ann"].get("/pages/a").was(200, "MISS").shows("Hello, ann").extract(menu)
		for _, user := range []string{"stranger", "bob", "ann", "stranger"} {
			visitors[user].get("/pages/a").was(200, "HIT").shows("Hello, "+user, shared).hides("<esi:").
				has("Cache-Control: private, no-store", "Surrogate-Control:", "Set-Cookie:")
		}
	})
	t.Run("edit", func(t *testing.T) {
		reader := newVisitor(t, l, 4)
		reader.get("/pages/b").was(200, "MISS")
		newVisitor(t, l, 5).submit("/pages/b", url.Values{"text": {"Now with plums"}}).was(303, "PASS")
		reader.get("/pages/b").was(200, "MISS").shows("Now with plums")
	})
	t.Run("fragment expires before its page", func(t *testing.T) {
		v := newVisitor(t, l, 6)
		old := v.get("/pages/c").extract(menu)
		l.advance(time.Minute)
		v.get("/pages/c").was(200, "HIT").shows("<nav>").hides(old)
	})
}
