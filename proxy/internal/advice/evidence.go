package advice

import (
	"cmp"
	"context"
	"hash/maphash"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/cache"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/vocab"
)

// visit is a request of the sample.
type visit struct {
	*cache.Answer
	rule   string
	weight float64

	// These are set for a miss whose 200 is there in full.
	content   uint64 // a digest, never zero
	generator string // the application that the content names
}

// maxDigested is how much of a body tells it from others, beside its length.
const maxDigested = 256 << 10

// ended is a context that is already cancelled, for a call that must not wait.
var ended = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// readContent sets content and generator, if the whole body has arrived.
func (v *visit) readContent(seed maphash.Seed) {
	o := v.Result.Object
	if o != nil && v.Result.Response != nil {
		o = v.Result.AwaitObject(ended)
	}
	if o == nil || o.Status != http.StatusOK || o.Body.Len() == 0 {
		return
	}
	v.generator = generatorOf(o)
	if o.Vary == "" && !strings.Contains(v.Target, "?") && o.Body.Len() > maxDigested {
		return
	}
	v.content = uint64(o.Body.Len())
	for offset := int64(0); offset < min(o.Body.Len(), maxDigested); {
		chunk := o.Body.At(offset)
		v.content = v.content*31 + maphash.Bytes(seed, chunk)
		offset += int64(len(chunk))
	}
	v.content |= 1
}

// cause is something that costs hits, with the names of the cookies, parameters or
// fields that have a part in it.
type cause struct {
	requests float64
	names    ranking
	// harmful means that a response has shown that the cure would share a session's page.
	harmful bool
	rule    string // the name of the rule that the latest of them matched, if any
}

// evidence is what each cause has cost.
type evidence struct {
	cookies, query, vary, lifetime, setCookie, staticFiles cause

	curable  float64 // requests that any of those has cost
	sessions ranking // the cookies that cause passes, and probably should
	httpOnly ranking // the cookies that the application hides from scripts, and so reads itself
	seen     seen
}

func (e *evidence) halve() {
	for _, c := range [...]*cause{&e.cookies, &e.query, &e.vary, &e.lifetime, &e.setCookie, &e.staticFiles} {
		c.requests /= 2
		c.names.halve()
	}
	e.curable /= 2
	e.sessions.halve()
}

// blame counts a visit against a cause, if there are names for it.
func (c *cause) blame(v *visit, names ...string) (blamed bool) {
	if len(names) == 0 {
		return false
	}
	c.requests += v.weight
	for _, name := range names {
		c.names.add(name, v.weight)
	}
	c.rule = cmp.Or(v.rule, c.rule)
	return true
}

// weigh finds why a request that the cache had a part in was no hit.
func (e *evidence) weigh(v *visit) {
	var blamed bool
	switch r := &v.Result; {
	case r.Outcome == vocab.Pass:
		blamed = e.weighPass(v)
	case r.Outcome == vocab.Miss && r.Forward == "vary-miss" && r.Object != nil:
		blamed = e.weighVariant(v, r.Object.Vary)
	case r.Outcome == vocab.Miss && r.Forward == "uri-miss":
		blamed = e.weighQuery(v)
		if v.KeysAllCookies() && e.seen.again(e.seen.digest(e.page(v, v.parameters()), "cookies")) {
			names, _ := e.cookieNames(v)
			blamed = e.cookies.blame(v, names...) || blamed
		}
	case !strings.Contains(v.Target, "?"): // its own miss may be long past
		e.seen.again(e.untracked(v))
	}
	if blamed {
		e.curable += v.weight
	}
}

// weighPass blames the cookies or the missing lifetime that made a request pass, if a
// setting or a rule could cure that.
func (e *evidence) weighPass(v *visit) (blamed bool) {
	if v.Audience == rfc9111.Authorized || v.Carried&^rfc9111.CarriesCookie != 0 || v.Result.Response == nil {
		return false
	}
	res := v.Result.Response
	setCookies, setsSession := e.setCookieNames(res.Header)
	switch reason := v.Result.Reason; reason {
	case vocab.Cookie, vocab.NoFreshness:
		e.lifetime.harmful = e.lifetime.harmful || setsSession && reason == vocab.NoFreshness // under LARDER_SET_COOKIE=strip
		names, personal := e.cookieNames(v)
		if extension := strings.ToLower(path.Ext(message.PathOf(v.Target))); personal {
			return reason == vocab.Cookie && slices.Contains(staticExtensions, extension) && e.staticFiles.blame(v, extension)
		}
		blamed = e.cookies.blame(v, names...)
		return reason == vocab.NoFreshness && e.lifetime.blame(v, "") || blamed
	case vocab.SetCookie:
		e.setCookie.harmful = e.setCookie.harmful || setsSession && res.Status == http.StatusOK
		stripping := *v.Policy
		stripping.StripCookies = true
		verdict := rfc9111.Judge(res.Status, res.Header, rfc9111.Circumstances{Audience: v.Audience, Carried: v.Carried, Received: v.Result.Time}, &stripping)
		return verdict.Refusal == vocab.None && res.Status == http.StatusOK && e.setCookie.blame(v, setCookies...)
	default:
		return false
	}
}

var staticExtensions = []string{".css", ".js", ".mjs", ".woff", ".woff2", ".ttf", ".ico", ".svg", ".png", ".gif", ".jpg", ".jpeg", ".webp", ".avif"}

// maxNames bounds the cookies or parameters that are looked at in one request.
const maxNames = 32

// cookieNames returns the names of the cookies that Larder knows nothing of, unless one
// of them seems to identify the user.
func (e *evidence) cookieNames(v *visit) (names []string, personal bool) {
	looked := 0
	for pair := range v.UnknownCookies {
		switch name, ok := showableName(pair); {
		case looked == maxNames:
			return nil, true
		case !ok:
		case e.isSession(name):
			personal = true
			e.sessions.add(name, v.weight)
		case !slices.Contains(names, name):
			names = append(names, name)
		}
		looked++
	}
	if personal {
		return nil, true
	}
	return names, false
}

func (e *evidence) isSession(cookie string) bool {
	return looksPersonal(cookie) || e.httpOnly.has(cookie)
}

// setCookieNames returns the cookies that a response sets, and whether one seems to be a
// session, for which the page may hold a token.
func (e *evidence) setCookieNames(h message.Header) (names []string, session bool) {
	for line, next, ok := h.Line("Set-Cookie", 0); ok && len(names) < maxNames; line, next, ok = h.Line("Set-Cookie", next) {
		pair, attributes, _ := strings.Cut(line, ";")
		if name, showable := showableName(pair); showable {
			if strings.Contains(strings.ToLower(attributes), "httponly") {
				e.httpOnly.add(name, 1)
			}
			names = append(names, name)
			session = session || e.isSession(name)
		}
	}
	return names, session
}

// weighVariant blames the fields whose value is new for the key. Some differ for almost
// every visitor. Any other is blamed only if it has fetched the same content again, and
// is marked if it has fetched another.
func (e *evidence) weighVariant(v *visit, vary string) (blamed bool) {
	repeated, changed := e.compareWithLast(v)
	var fields []string
	for name := range strings.SplitSeq(vary, ",") {
		f := message.Field{Name: name}
		switch {
		case name == "cookie":
			names, _ := e.cookieNames(v)
			blamed = e.cookies.blame(v, names...)
		case !isPlain(name) || looksPersonal(name) && name != "user-agent" || f.IsAny("Accept-Encoding", "Origin") || strings.HasPrefix(name, "access-control-"):
		case e.seen.again(e.seen.digest(0, v.Key, name, v.Header.Joined(name))):
		case v.Header.Has(name) && (repeated || f.IsAny("User-Agent", "Referer")):
			fields = append(fields, name)
		case changed:
			e.vary.names.add(name, 0).marked += v.weight
		}
	}
	return e.vary.blame(v, fields...) || blamed
}

// compareWithLast compares a visit's content with what was last fetched for its key.
func (e *evidence) compareWithLast(v *visit) (same, different bool) {
	if v.content == 0 {
		return false, false
	}
	last, found := e.seen.swap(e.seen.digest(0, v.Key, "content"), uint32(v.content))
	return found && last == uint32(v.content), found && last != uint32(v.content)
}
