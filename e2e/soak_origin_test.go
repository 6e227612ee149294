package e2e

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// soakSection is a part of the soak's site, with one caching policy.
type soakSection struct {
	name     string
	fields   []string
	lifetime time.Duration
	largest  int  // body
	varies   bool // by language
	personal bool // each user has pages of their own
}

const (
	soakPagesPerSection = 12
	soakStaleWindow     = 2 * time.Second
	soakNegativeTTL     = time.Second
	soakLargest         = 1536 << 10
	soakLong            = "Cache-Control: public, max-age=3600"
)

var soakSections = []soakSection{
	{name: "long", fields: []string{soakLong}, lifetime: time.Hour, largest: 60 << 10},
	{name: "large", fields: []string{soakLong}, lifetime: time.Hour, largest: soakLargest},
	{name: "varied", fields: []string{soakLong, "Vary: Accept-Language"}, lifetime: time.Hour, largest: 100 << 10, varies: true},
	{name: "short", fields: []string{"Cache-Control: max-age=1"}, lifetime: time.Second, largest: 200 << 10},
	{name: "lazy", fields: []string{"Cache-Control: max-age=1, stale-while-revalidate=2"}, lifetime: time.Second, largest: 8 << 10},
	{name: "checked", fields: []string{"Cache-Control: no-cache"}, largest: 8 << 10},
	{name: "ruled", fields: []string{soakLong}, lifetime: 2 * time.Second, largest: 8 << 10}, // see soakRules
	{name: "private", fields: []string{"Cache-Control: private, max-age=3600"}, largest: 8 << 10, personal: true},
	{name: "cookie", fields: []string{soakLong, "Set-Cookie: seen=1"}, largest: 8 << 10, personal: true},
	{name: "silent", lifetime: time.Second, largest: 8 << 10, personal: true}, // by the default TTL
	{name: "own", fields: []string{soakLong, "Vary: Cookie, Authorization"}, lifetime: time.Hour, largest: 8 << 10, personal: true},
}

// soakPage is a URL whose content changes.
type soakPage struct {
	*soakSection
	path, tag string
	version   atomic.Int64

	// The version as of the start of the latest purge that has finished.
	purged, softPurged floor
}

// floor is a number that only rises.
type floor struct{ atomic.Int64 }

func (f *floor) raise(to int64) {
	for old := f.Load(); old < to && !f.CompareAndSwap(old, to); {
		old = f.Load()
	}
}

// edition names one content. It travels as the ETag and as the body's first line.
type edition struct {
	path, language, user string
	version              int64
}

func (p *soakPage) edition(language, user string, version int64) edition {
	e := edition{p.path, "any", "everyone", version}
	if p.varies {
		e.language = language
	}
	if p.personal {
		e.user = user
	}
	return e
}

func (e edition) etag() string {
	return fmt.Sprintf(`"%s|%s|%s|%d"`, e.path, e.language, e.user, e.version)
}

func parseEdition(etag string) (e edition, err error) {
	words := strings.ReplaceAll(strings.Trim(strings.TrimPrefix(etag, "W/"), `"`), "|", " ")
	_, err = fmt.Sscan(words, &e.path, &e.language, &e.user, &e.version)
	return e, err
}

// soakText compresses, and no two stretches of it are alike.
var soakText = sync.OnceValue(func() string { return hex.EncodeToString([]byte(noise(soakLargest))) })

func (p *soakPage) body(e edition) string {
	sum := int(crc32.ChecksumIEEE([]byte(e.etag())) >> 1)
	return e.etag() + "\n" + soakText()[sum%soakLargest:][:sum/7%p.largest]
}

func checksum(body string) string { return fmt.Sprintf("%08x", crc32.ChecksumIEEE([]byte(body))) }

// soakSite is an application that misbehaves, and labels all that it sends.
type soakSite struct {
	began  time.Time
	seed   uint64
	pages  []*soakPage
	byPath map[string]*soakPage
	counts *soakCounts

	requests atomic.Uint64
	stalling chan *soakPage // offers a page that is being fetched to whoever edits
}

func newSoakSite(seed uint64, counts *soakCounts) *soakSite {
	s := &soakSite{began: time.Now(), seed: seed, byPath: map[string]*soakPage{}, counts: counts, stalling: make(chan *soakPage)}
	for n := range soakPagesPerSection {
		for i := range soakSections {
			p := &soakPage{soakSection: &soakSections[i], path: fmt.Sprintf("/%s/%d", soakSections[i].name, n), tag: fmt.Sprint("row", n)}
			s.pages, s.byPath[p.path] = append(s.pages, p), p
		}
	}
	return s
}

func (s *soakSite) now() time.Duration { return time.Since(s.began) }

// pick favours the first pages, so that requests and purges meet.
func (s *soakSite) pick(random *rand.Rand) *soakPage {
	return s.pages[random.IntN(1+random.IntN(len(s.pages)))]
}

func (s *soakSite) serve(c *call) {
	p := s.byPath[c.URL.Path]
	if p == nil { // a health probe
		c.reply(http.StatusNotFound, "")
		return
	}
	if c.Method == http.MethodPut {
		received := digest(c.Body)
		c.reply(http.StatusOK, received, fmt.Sprint("X-Version: ", p.version.Add(1)))
		return
	}
	user := cmp.Or(strings.TrimPrefix(c.Header.Get("Cookie"), "user="), strings.TrimPrefix(c.Header.Get("Authorization"), "Bearer "), "nobody")
	e := p.edition(c.Header.Get("Accept-Language"), user, p.version.Load())
	random := rand.New(rand.NewPCG(s.seed, s.requests.Add(1)))
	happens := func(percent int, fault string) bool {
		if random.IntN(100) >= percent {
			return false
		}
		s.counts.add("origin", fault)
		return true
	}
	stall := func() {
		select {
		case s.stalling <- p:
		default:
		}
		select {
		case <-time.After(time.Duration(random.IntN(80)) * time.Millisecond):
		case <-c.Context().Done():
		}
	}

	if happens(15, "stalls") { // with the version in hand, so that purges overtake it
		stall()
	}
	if random.IntN(2000) == 0 && happens(100, "hangs") {
		c.hold(nil)
		c.hangUp()
	}
	if happens(2, "resets") {
		c.hangUp()
	}
	made := fmt.Sprint("X-Made: ", int64(s.now()))
	if happens(2, "errors") {
		c.reply(http.StatusInternalServerError, "failed", made, "X-Failed: "+p.path+" "+user)
		return
	}
	body := p.body(e)
	fields := append([]string{made, "ETag: " + e.etag(), "X-Checksum: " + checksum(body), "Surrogate-Key: " + p.tag, "Content-Type: text/plain"}, p.fields...)
	if c.Header.Get("Range")+c.Header.Get("If-None-Match") != "" {
		c.w.Header()["Date"] = nil
		addFields(c.w.Header(), fields)
		http.ServeContent(c.w, c.Request, "", time.Time{}, strings.NewReader(body))
		return
	}
	if random.IntN(2) == 0 {
		fields = append(fields, "Content-Length: "+strconv.Itoa(len(body)))
	}
	c.head(http.StatusOK, fields...)
	cut := random.IntN(len(body))
	c.send(body[:cut])
	if happens(10, "stalls") {
		stall()
	}
	if happens(3, "truncations") {
		c.hangUp()
	}
	c.send(body[cut:])
}
