package e2e

import (
	"encoding/json"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// wordPress is an installed site behind Larder.
type wordPress struct {
	*larder
	home  string // a URL without the final slash
	posts map[string]struct{ ID, Link string }
}

// startMariaDB returns the socket of an empty server that asks for no password.
func startMariaDB(t *testing.T) (socket string) {
	t.Helper()
	server, dir := need(t, "mariadbd", "apt-get install mariadb-server"), t.TempDir()
	socket = filepath.Join(dir, "db")
	args := []string{"--no-defaults", "--datadir=" + dir, "--tmpdir=" + dir, "--socket=" + socket, "--skip-networking", "--skip-grant-tables"}
	if os.Geteuid() == 0 {
		args = append(args, "--user=root")
	}
	startDaemon(t, nil, server, args...).awaitOutput("ready for connections")
	return socket
}

func startWordPress(t *testing.T, subdirectory, permalinks string) *wordPress {
	t.Helper()
	const source, hint = "/usr/share/wordpress", "apt-get install wordpress wordpress-theme-twentytwentythree php-mysql"
	needFile(t, source+"/wp-content/themes/twentytwentythree", hint)
	l, upstream := startProfile(t, "wordpress")
	w, root := &wordPress{larder: l, home: l.url + subdirectory}, t.TempDir()
	// Debian's own wp-config.php reads /etc, so the site is a copy with another.
	runStep(t, nil, "cp", "-RL", source+"/.", root+subdirectory)
	runStep(t, nil, "cp", "testdata/wordpress/wp-config.php", root+subdirectory)
	env := []string{"SITE_URL=" + w.home, "SITE_DATABASE=" + startMariaDB(t)}
	out := runStep(t, env, needPHP(t), "testdata/wordpress/install.php", root+subdirectory, permalinks)
	if err := json.Unmarshal([]byte(out), &w.posts); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	servePHP(t, upstream, root, subdirectory+"/index.php", env...)
	return w
}

func TestAppWordPress(t *testing.T) {
	chooseApp(t, "wordpress")
	for _, site := range []struct{ name, subdirectory, permalinks string }{
		{"root", "", "/%postname%/"},
		{"subdirectory", "/blog", ""},
	} {
		t.Run(site.name, func(t *testing.T) {
			w := startWordPress(t, site.subdirectory, site.permalinks)
			t.Run("crowd", w.testCrowd)
			t.Run("logins", w.testLogins)
			t.Run("comments", w.testComments)
			t.Run("locked post", w.testLockedPost)
			t.Run("preview", w.testPreview)
			t.Run("stranger's POST", w.testStrangersPost)
			t.Run("redirect", w.testRedirect)
			t.Run("edit", w.testEdit) // It moves the clock, so it comes last.
		})
	}
}

func (w *wordPress) signIn(t *testing.T, user string) *visitor {
	t.Helper()
	v := newVisitor(t, w.larder, 1)
	v.get(w.home + "/wp-login.php")
	v.submit(w.home+"/wp-login.php", url.Values{"log": {user}, "pwd": {"password-of-" + user}, "testcookie": {"1"}}).was(302, "PASS")
	return v
}

// expectUnseen empties the cache, so that the insider's request could fill it, and
// checks that strangers then share a page without the insider's texts.
func (w *wordPress) expectUnseen(insider *visitor, link string, texts ...string) {
	insider.t.Helper()
	w.purge("all=true")
	insider.get(link).was(200, "PASS").shows(texts...)
	newVisitor(insider.t, w.larder, 2).get(link).was(200, "MISS").hides(texts...)
	newVisitor(insider.t, w.larder, 3).get(link).was(200, "HIT").hides(texts...).has("Set-Cookie:")
	insider.get(link).was(200, "PASS").shows(texts...)
}

func (w *wordPress) testCrowd(t *testing.T) {
	pages := map[string]string{w.home + "/": "Pantry", w.home + "/?s=jam": "jam-1"}
	for name, post := range w.posts {
		if strings.HasPrefix(name, "jam") {
			pages[post.Link] = "The text of " + name
		}
	}
	sendCrowd(t, w.larder, pages)
}

func (w *wordPress) testLogins(t *testing.T) {
	ann, bob, link := w.signIn(t, "ann"), w.signIn(t, "bob"), w.posts["jam-1"].Link
	w.expectUnseen(ann, link, `id="wpadminbar"`, "Logged in as Ann Editor")
	page := bob.get(link).shows("Logged in as Bob Reader").hides("Logged in as Ann Editor")
	ann.get(w.home+"/wp-admin/profile.php").was(200, "PASS").shows("ann@example.test")
	newVisitor(t, w.larder, 2).get(w.home+"/wp-admin/profile.php").was(302, "PASS")

	asset := assetsOf(page)[0]
	bob.get(asset).was(200, "MISS")
	ann.get(asset).was(200, "HIT")

	bob.get(page.extract(`href=['"]([^'"]*action=logout[^'"]*)`)).was(302, "PASS")
	bob.get(link).was(200, "HIT").hides("Bob Reader")
}

func (w *wordPress) testComments(t *testing.T) {
	post := w.posts["jam-2"]
	comment := func(v *visitor, form url.Values) *answer {
		form.Set("comment_post_ID", post.ID)
		return v.submit(w.home+"/wp-comments-post.php", form)
	}
	carol := newVisitor(t, w.larder, 4)
	carol.follow(comment(carol, url.Values{
		"author": {"Carol Cook"}, "email": {"carol@example.test"}, "comment": {"Too sweet"}, "wp-comment-cookies-consent": {"yes"},
	})).shows("Too sweet")
	w.expectUnseen(carol, post.Link, "Carol Cook", "carol@example.test", "Too sweet")

	// A commenter who declines cookies sees the comment by a link instead.
	dave, stranger := newVisitor(t, w.larder, 5), newVisitor(t, w.larder, 6)
	dave.follow(comment(dave, url.Values{"author": {"Dave"}, "email": {"dave@example.test"}, "comment": {"Too sour"}})).was(200, "PASS").shows("Too sour")
	stranger.get(post.Link).hides("Too sour")

	stranger.get(post.Link).was(200, "HIT")
	comment(w.signIn(t, "ann"), url.Values{"comment": {"Just right"}}).was(302, "PASS")
	stranger.get(post.Link).was(200, "MISS").shows("Just right")
}

func (w *wordPress) testLockedPost(t *testing.T) {
	v, link := newVisitor(t, w.larder, 7), w.posts["locked"].Link
	v.get(link).shows("post_password")
	v.follow(v.submit(w.home+"/wp-login.php?action=postpass", url.Values{"post_password": {"sesame"}}, "Referer: "+link)).shows("The secret recipe")
	w.expectUnseen(v, link, "The secret recipe")
}

func (w *wordPress) testPreview(t *testing.T) {
	ann, draft := w.signIn(t, "ann"), w.posts["draft"].Link
	for _, link := range []string{draft + "&preview=true", draft} {
		ann.get(link).was(200, "PASS").shows("An unfinished thought")
		equal(t, "a stranger's status", newVisitor(t, w.larder, 8).get(link).hides("An unfinished thought").StatusCode, 404)
		ann.get(link).was(200, "PASS").shows("An unfinished thought")
	}
}

func (w *wordPress) testStrangersPost(t *testing.T) {
	v, link := newVisitor(t, w.larder, 9), w.posts["jam-3"].Link
	v.get(link)
	v.submit(link, url.Values{"a": {"b"}}).was(200, "PASS")
	v.get(link).was(200, "HIT")
}

func (w *wordPress) testRedirect(t *testing.T) {
	v := newVisitor(t, w.larder, 11)
	link := w.home + "/index.php?p=" + w.posts["jam-5"].ID + "&gclid="
	v.get(link+"first").was(301, "MISS")
	redirect := v.get(link+"second").was(301, "HIT")
	contains(t, "Location", redirect.Header.Get("Location"), "gclid=second")
	v.follow(redirect).shows("The text of jam-5")
}

func (w *wordPress) testEdit(t *testing.T) {
	ann, reader, post := w.signIn(t, "ann"), newVisitor(t, w.larder, 10), w.posts["jam-4"]
	reader.get(post.Link).shows("The text of jam-4")
	nonce := ann.get(w.home + "/wp-admin/admin-ajax.php?action=rest-nonce").body
	ann.submit(w.home+"/?rest_route=/wp/v2/posts/"+post.ID, url.Values{"content": {"Now with plums."}}, "X-WP-Nonce: "+nonce).was(200, "PASS")
	ann.get(post.Link).shows("Now with plums")
	reader.get(post.Link).was(200, "HIT")
	w.advance(time.Minute)
	reader.get(post.Link).was(200, "MISS").shows("Now with plums")
}
