// Package soak is a site that misbehaves, the visitors and editors of that site,
// and an oracle that judges what the visitors get. Only tests use it: the soak
// acts it out over sockets, and the simulation without them.
package soak

import (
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

// These are the settings that the oracle expects of Larder.
const (
	staleWindow = 2 * time.Second
	negativeTTL = time.Second
	// UpstreamTimeout is how long Larder waits for a site that hangs.
	UpstreamTimeout = 2 * time.Second
)

// Settings returns the settings that the oracle expects, without their prefix.
func Settings() []string {
	return []string{
		"COMPRESS=zstd,br,gzip", "DEFAULT_TTL=1s", fmt.Sprint("NEGATIVE_TTL=", negativeTTL),
		fmt.Sprint("STALE_IF_ERROR=", staleWindow), fmt.Sprint("UPSTREAM_TIMEOUT=", UpstreamTimeout),
	}
}

// Rules returns a rules file for the site. The oracle allows for 1 or 2 seconds.
func Rules(seconds int) string {
	return fmt.Sprintf("rules:\n- match: {path: /ruled/*}\n  ttl: %ds\n", seconds)
}

// section is a part of the site with one caching policy.
type section struct {
	name     string
	fields   http.Header
	lifetime time.Duration
	largest  int  // the size of the largest body
	varies   bool // responses vary by language
	personal bool // each user has pages of their own
	passes   bool // no response is ever stored
}

const (
	pagesPerSection = 12
	largestBody     = 1536 << 10
	long            = "public, max-age=3600"
)

func cacheControl(value string, more ...string) http.Header {
	h := http.Header{"Cache-Control": {value}}
	for i := 0; i < len(more); i += 2 {
		h.Add(more[i], more[i+1])
	}
	return h
}

var sections = []section{
	{name: "long", fields: cacheControl(long), lifetime: time.Hour, largest: 60 << 10},
	{name: "large", fields: cacheControl(long), lifetime: time.Hour, largest: largestBody},
	{name: "ranged", fields: cacheControl(long, "Accept-Ranges", "bytes", "Cache-Control", "no-transform"), lifetime: time.Hour, largest: largestBody},
	{name: "reranged", fields: cacheControl("max-age=1, no-transform", "Accept-Ranges", "bytes"), lifetime: time.Second, largest: largestBody},
	{name: "varied", fields: cacheControl(long, "Vary", "Accept-Language"), lifetime: time.Hour, largest: 100 << 10, varies: true},
	{name: "short", fields: cacheControl("max-age=1"), lifetime: time.Second, largest: 200 << 10},
	{name: "lazy", fields: cacheControl("max-age=1, stale-while-revalidate=2"), lifetime: time.Second, largest: 8 << 10},
	{name: "checked", fields: cacheControl("no-cache"), largest: 8 << 10},
	{name: "ruled", fields: cacheControl(long), lifetime: 2 * time.Second, largest: 8 << 10}, // see Rules
	{name: "private", fields: cacheControl("private, max-age=3600"), largest: 8 << 10, personal: true, passes: true},
	{name: "cookie", fields: cacheControl(long, "Set-Cookie", "seen=1"), largest: 8 << 10, personal: true, passes: true},
	{name: "silent", lifetime: time.Second, largest: 8 << 10, personal: true}, // by the default TTL
	{name: "own", fields: cacheControl(long, "Vary", "Cookie, Authorization"), lifetime: time.Hour, largest: 8 << 10, personal: true},
}

// Page is a URL whose content changes.
type Page struct {
	section
	Path    string
	tag     string
	version atomic.Int64

	// These hold the page's version at the start of the latest hard and soft purge that has finished.
	purged, softPurged floor
	// seen holds the newest version that a client has had in full from the cache. Its keys are
	// editions with the version left at zero, and its values are floors.
	seen sync.Map
	// Each fault may cost a crowd another fetch. Purges may cost a few, however many there are.
	faults, purges atomic.Int64
	faultsSeen     atomic.Int64 // the faults whose header, or lack of one, has reached Larder
}

func (p *Page) seenBy(language, user string) *floor {
	key := p.edition(language, user, 0)
	f, ok := p.seen.Load(key)
	if !ok {
		f, _ = p.seen.LoadOrStore(key, new(floor))
	}
	return f.(*floor)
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

func (p *Page) edition(language, user string, version int64) edition {
	e := edition{p.Path, "any", "everyone", version}
	if p.varies {
		e.language = language
	}
	if p.personal {
		e.user = user
	}
	return e
}

func (e edition) etag() string {
	return `"` + e.path + "|" + e.language + "|" + e.user + "|" + strconv.FormatInt(e.version, 10) + `"`
}

func parseEdition(etag string) (edition, error) {
	words := strings.Split(strings.Trim(strings.TrimPrefix(etag, "W/"), `"`), "|")
	if len(words) != 4 {
		return edition{}, fmt.Errorf("%q is no edition", etag)
	}
	version, err := strconv.ParseInt(words[3], 10, 64)
	return edition{words[0], words[1], words[2], version}, err
}

// Text returns the text that bodies are cut from. It compresses, and no two stretches of it are alike.
var Text = sync.OnceValue(func() string {
	noise := make([]byte, largestBody)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	return hex.EncodeToString(noise)
})

func (p *Page) body(e edition) string {
	etag := e.etag()
	sum := int(crc32.ChecksumIEEE([]byte(etag)) >> 1)
	return etag + "\n" + Text()[sum%largestBody:][:sum/7%p.largest]
}

func checksum(body string) string { return strconv.Itoa(int(crc32.ChecksumIEEE([]byte(body)))) }

// Site is an application that misbehaves, and labels all that it sends.
type Site struct {
	Counts *Counts
	// Stalling offers a page that is being fetched to whoever edits.
	Stalling chan *Page

	began    time.Time
	seed     uint64
	pages    []*Page
	byPath   map[string]*Page
	requests atomic.Uint64
	visits   atomic.Uint64
	open     sync.Map // the visits that have not been judged, by their X-Visit
}

// NewSite returns a site whose faults follow from the seed. Its bodies are up to
// 1.5 MiB, divided by shrink.
func NewSite(seed uint64, shrink int) *Site {
	s := &Site{Counts: NewCounts(), Stalling: make(chan *Page), began: time.Now(), seed: seed, byPath: map[string]*Page{}}
	for n := range pagesPerSection {
		for _, section := range sections {
			p := &Page{section: section, Path: fmt.Sprintf("/%s/%d", section.name, n), tag: fmt.Sprint("row", n)}
			p.largest /= shrink
			s.pages, s.byPath[p.Path] = append(s.pages, p), p
		}
	}
	return s
}

// Requests is how many requests for a page the site has answered.
func (s *Site) Requests() uint64 { return s.requests.Load() }

func (s *Site) now() time.Duration { return time.Since(s.began) }

// pick favours the first pages, so that requests and purges meet.
func (s *Site) pick(random *rand.Rand) *Page {
	return s.pages[random.IntN(1+random.IntN(len(s.pages)))]
}
