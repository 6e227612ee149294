package e2e

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// soakCounts is what happened in a soak, by group and name.
type soakCounts struct {
	mu     sync.Mutex
	groups map[string]map[string]int
}

func (c *soakCounts) add(group, name string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.groups[group] == nil {
		c.groups[group] = map[string]int{}
	}
	c.groups[group][name]++
	return c.groups[group][name]
}

func (c *soakCounts) get(group, name string) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.groups[group][name]
}

func (c *soakCounts) String() (text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, group := range slices.Sorted(maps.Keys(c.groups)) {
		text += fmt.Sprintf("  %-10s", group)
		for _, name := range slices.Sorted(maps.Keys(c.groups[group])) {
			text += fmt.Sprintf(" %s=%d", name, c.groups[group][name])
		}
		text += "\n"
	}
	return text
}

var soakViolations = []string{"corrupt", "other-user", "other-variant", "purged", "too-stale", "hung"}

// soakRequest is what a client asked for, and what was true before it did.
// The oracle compares with nothing later, so no delay can cause a false alarm.
type soakRequest struct {
	page           *soakPage
	replica        int
	method         string
	language, user string
	validator      string
	first, last    int // of the range, if last is positive

	began              time.Duration
	purged, softPurged int64
	left               bool // the client stopped reading on purpose
}

// delivery is one of the origin's responses at one replica.
type delivery struct {
	replica int
	made    string
}

const anyReplica = -1

// oracle judges each response of a soak.
type oracle struct {
	t         *testing.T
	site      *soakSite
	counts    *soakCounts
	delivered sync.Map // delivery -> when a client first had it
}

func (o *oracle) violation(kind string, r *soakRequest, a *answer, detail string) {
	if o.counts.add("violations", kind) <= 3 {
		o.t.Errorf("%s: %s\n%s %s, %+v\n%d %v\n%.100q, %v", kind, detail, r.method, r.page.path, *r, a.StatusCode, a.Header, a.body, a.err)
	}
}

func (o *oracle) judge(r *soakRequest, a *answer) {
	o.counts.add("requests", "all")
	if os.IsTimeout(a.err) {
		o.violation("hung", r, a, "no end to the response")
	}
	switch a.StatusCode {
	case 0: // the client left, or the reset that marks a cut body overtook the head
		o.counts.add("statuses", "none")
		return
	case http.StatusOK, http.StatusPartialContent, http.StatusNotModified:
		o.judgeContent(r, a)
	case http.StatusInternalServerError:
		if a.Header.Get("X-Failed") != r.page.path+" "+r.user {
			o.violation("other-user", r, a, "an error that was meant for another request")
		}
		o.judgeAge(r, a, soakNegativeTTL)
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		if strings.Contains(a.body, "127.0.0.1") {
			o.violation("corrupt", r, a, "an error names an address")
		}
	default:
		o.violation("corrupt", r, a, "a status that nothing here calls for")
	}
	o.counts.add("statuses", strconv.Itoa(a.StatusCode))
	o.counts.add("outcomes", a.Header.Get("X-Cache"))
	o.counts.add("protocols", a.Proto)
}

func (o *oracle) judgeContent(r *soakRequest, a *answer) {
	got, err := parseEdition(a.Header.Get("ETag"))
	want, stale := r.page.edition(r.language, r.user, got.version), a.Header.Get("X-Cache") == "STALE"
	switch {
	case err != nil || got.path != want.path:
		o.violation("corrupt", r, a, "not this URL's response")
		return
	case got.user != want.user:
		o.violation("other-user", r, a, "made for "+got.user)
	case got.language != want.language:
		o.violation("other-variant", r, a, "made in "+got.language)
	case got.version < r.purged || got.version < r.softPurged && !stale:
		o.violation("purged", r, a, fmt.Sprint("version ", got.version))
	}
	if stale {
		o.judgeAge(r, a, r.page.lifetime+soakStaleWindow)
	} else {
		o.judgeAge(r, a, r.page.lifetime)
	}
	if problem := o.bodyProblem(r, a, got); problem != "" {
		o.violation("corrupt", r, a, problem)
	}
}

// judgeAge measures from when any client first had the response, as the origin
// made or confirmed it, to when this request began. That is never more than its
// age when Larder chose it.
func (o *oracle) judgeAge(r *soakRequest, a *answer, allowed time.Duration) {
	made, status := a.Header.Get("X-Made"), a.Header.Get("Cache-Status")
	if made == "" {
		o.violation("corrupt", r, a, "X-Made is missing")
		return
	}
	age := func(replica int) time.Duration {
		first, _ := o.delivered.LoadOrStore(delivery{replica, made}, o.site.now())
		return r.began - first.(time.Duration)
	}
	here, anywhere := age(r.replica), age(anyReplica)
	// A request may join a fill whose answer is still on its way from another
	// replica, however long that takes.
	if here < 0 && (strings.Contains(status, "detail=fleet") || strings.Contains(status, "detail=negative")) {
		return
	}
	const slew = 50 * time.Millisecond // Larder goes by the wall clock
	if anywhere > allowed+slew {
		o.violation("too-stale", r, a, fmt.Sprintf("%v old where %v is allowed", anywhere, allowed))
	}
}

var decoders = map[string]func(dst, src []byte) ([]byte, error){
	"gzip": fasthttp.AppendGunzipBytes, "br": fasthttp.AppendUnbrotliBytes, "zstd": fasthttp.AppendUnzstdBytes,
}

func (o *oracle) bodyProblem(r *soakRequest, a *answer, e edition) string {
	if a.StatusCode == http.StatusNotModified {
		if r.validator != e.etag() {
			return "a 304 for a copy that the client does not have"
		}
		return ""
	}
	got, want := a.body, r.page.body(e)
	if a.Header.Get("X-Checksum") != checksum(want) {
		return "the header mixes two responses"
	}
	whole, coding := a.err == nil && !r.left, a.Header.Get("Content-Encoding")
	if a.StatusCode == http.StatusPartialContent {
		size := len(want)
		if coding != "" { // the range is of the compressed bytes, which only decode if it has them all
			_, total, _ := strings.Cut(a.Header.Get("Content-Range"), "/")
			size, _ = strconv.Atoi(total)
		}
		last := min(r.last, size-1)
		if a.Header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", r.first, last, size) || whole && len(got) != last+1-r.first {
			return "not the range that was asked for"
		}
		if coding == "" {
			want = want[r.first : last+1]
		} else if last+1-r.first < size {
			whole = false
		}
	}
	switch {
	case r.method == http.MethodHead:
		return ""
	case a.err != nil && !r.left && strings.Contains(a.Header.Get("Cache-Status"), "; hit"):
		return "a stored response broke off"
	case !whole && coding == "" && !strings.HasPrefix(want, got):
		return "the part that arrived is wrong"
	case !whole:
		o.counts.add("bodies", "partial")
		return ""
	case coding != "":
		plain, err := decoders[coding](nil, []byte(got))
		if got = string(plain); err != nil {
			return err.Error()
		}
		o.counts.add("bodies", "compressed")
	}
	if got != want {
		return fmt.Sprintf("a body of %d bytes looks complete, and is not the %d that were sent", len(got), len(want))
	}
	o.counts.add("bodies", "whole")
	return ""
}
