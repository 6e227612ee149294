package e2e

import (
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func startDjango(t *testing.T, users ...string) (addr string) {
	const hint = "apt-get install python3-django"
	need(t, "django-admin", hint)
	addr = freeAddr(t)
	args := append([]string{"testdata/accounts.py", filepath.Join(t.TempDir(), "db"), portOf(addr)}, users...)
	spawn(t, exec.Command(need(t, "/usr/bin/python3", hint), args...))
	awaitListening(t, addr)
	return addr
}

func TestDjangoUsersNeverSeeEachOthersPages(t *testing.T) {
	t.Parallel()
	const anonymous = "AnonymousUser"
	users := []string{"user1", "user2", "user3"}
	l := start(t, startDjango(t, users...), "DEFAULT_TTL=1h")
	pages := []string{"/", "/cached", "/careless"}
	browse := func(c *http.Client, user string) {
		for range 4 {
			for _, path := range pages {
				equal(t, path, open(t, c, "GET", l.url+path, nil).finish().body, "Hello, "+user)
			}
			if a := open(t, c, "GET", l.url+"/account", nil).finish(); user == anonymous {
				a.has("Location: /login?next=/account")
			} else {
				equal(t, "/account", a.body, "Hello, "+user)
			}
		}
	}
	var wg sync.WaitGroup
	for _, user := range users {
		c := newClient(&http.Transport{})
		c.Jar, _ = cookiejar.New(nil)
		submit := func(path string, form url.Values) *answer {
			form.Set("csrfmiddlewaretoken", open(t, c, "GET", l.url+"/login", nil).finish().body)
			return open(t, c, "POST", l.url+path, strings.NewReader(form.Encode()), "Content-Type: application/x-www-form-urlencoded").finish()
		}
		wg.Go(func() {
			for range 2 {
				browse(c, anonymous)
				submit("/login", url.Values{"username": {user}, "password": {"password-of-" + user}}).has("Location: /account")
				browse(c, user)
				submit("/logout", url.Values{}).has("Location: /")
			}
			browse(c, anonymous)
		})
		wg.Go(func() { browse(client, anonymous) })
	}
	wg.Wait()
	for _, path := range pages { // the cache was at work all the while
		l.get(path)
		l.get(path).is(200, "HIT", "Hello, "+anonymous).has("Set-Cookie:")
	}
}
