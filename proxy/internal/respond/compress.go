package respond

import (
	"io"
	"runtime"
	"sync/atomic"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/keying"
	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/rfc9111"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Compressor offers stored responses in codings. Each is compressed once for each
// coding, when a client first asks. What passes is left alone: it may mix secrets
// with what an attacker chose, which compression would reveal.
type Compressor struct {
	store   *store.Store
	codings []string // the best first

	jobs  cachecore.Group[jobKey, *job]
	slots chan struct{} // one for each compression that may run
	count atomic.Int64
}

// NewCompressor returns a Compressor. Without codings it compresses nothing.
func NewCompressor(s *store.Store, codings []string, onPanic func(*cachecore.PanicError)) *Compressor {
	c := &Compressor{store: s, codings: codings, slots: make(chan struct{}, min(runtime.GOMAXPROCS(0), 4))}
	c.jobs.OnPanic = onPanic
	return c
}

// Compressions is how many times a body has been compressed.
func (c *Compressor) Compressions() int64 { return c.count.Load() }

func (c *Compressor) offers(o *store.Object) bool { return len(c.codings) > 0 && o.Compressible }

// coding returns the coding in which the client gets o, or "" for none.
func (c *Compressor) coding(plan *engine.Plan, o *store.Object) string {
	if o == nil || !c.offers(o) {
		return ""
	}
	return c.preferred(plan)
}

// preferred returns the best coding that the client takes, or "".
func (c *Compressor) preferred(plan *engine.Plan) string {
	if plan.Request.Header.Lists("Cache-Control", "no-transform") {
		return ""
	}
	return keying.Coding(&plan.Request.Header, c.codings)
}

// compressAssembled compresses a page that has been assembled from the store alone, if
// the client takes a coding. The result is not kept, as any fragment may change.
func (c *Compressor) compressAssembled(caller engine.Caller, plan *engine.Plan, res *message.Response) {
	if len(c.codings) == 0 || !store.Compressible(res) {
		return
	}
	if !res.Header.Lists("Vary", "Accept-Encoding") {
		res.Header = append(res.Header, message.Field{Name: "Vary", Value: "Accept-Encoding"})
	}
	coding := c.preferred(plan)
	if coding == "" {
		return
	}
	caller.WillWait() // for a slot
	content, err := c.encode(coding, res.Body)
	if err != nil {
		panic(err) // It only reads and writes memory, and so cannot fail.
	}
	res.Header, res.Body, res.Length = res.Header.With("Content-Encoding", coding), message.Bytes(content, nil), int64(len(content))
}

// encode compresses content once there is a slot for that.
func (c *Compressor) encode(coding string, content io.Reader) ([]byte, error) {
	c.slots <- struct{}{}
	defer func() { <-c.slots }()
	c.count.Add(1)
	return encode(coding, content)
}

// form returns the compressed form of o that suits the client, or nil if it gets o
// itself. The caller must release it.
func (c *Compressor) form(caller engine.Caller, plan *engine.Plan, o *store.Object) *store.Object {
	coding := c.coding(plan, o)
	if coding == "" || !o.TakesCodings() {
		return nil
	}
	if e, ok := o.Encoding(coding); ok {
		return e.Form.Pin()
	}
	flight, _ := c.jobs.Join(jobKey{o.Key, o.Variant, coding, o.Born}, (*job).join,
		func() *job { return newJob(o, coding) }, c.run)
	j := flight.State()
	defer j.leave()
	if flight.Wait(caller.WillWait()) != nil {
		return nil
	}
	return j.form.Pin()
}

type jobKey struct {
	key, variant, coding string
	born                 int64
}

// job compresses one object for any number of clients.
type job struct {
	plain, form *store.Object // pinned until the last user leaves
	coding      string
	users       atomic.Int32 // the waiting clients, and the run itself
}

func newJob(o *store.Object, coding string) *job {
	j := &job{plain: o.Pin(), coding: coding}
	j.users.Store(2)
	return j
}

// join adds a user, unless the last has left.
func (j *job) join() bool {
	for users := j.users.Load(); users > 0; users = j.users.Load() {
		if j.users.CompareAndSwap(users, users+1) {
			return true
		}
	}
	return false
}

func (j *job) leave() {
	if j.users.Add(-1) == 0 {
		j.plain.Release()
		j.form.Release()
	}
}

// run makes the job's form, and stores it with the plain object.
func (c *Compressor) run(j *job) error {
	defer j.leave()
	if current := c.store.Current(j.plain); current != nil {
		defer current.Release()
		if e, ok := current.Encoding(j.coding); ok { // a job that has just ended made it
			j.form = e.Form.Pin()
			return nil
		}
	}
	plain := j.plain.Open(rfc9111.Span{Length: j.plain.Body.Len()})
	defer closeBody(plain)
	content, err := c.encode(j.coding, plain)
	if err != nil {
		return err
	}
	j.form = c.store.AddEncoded(j.plain, j.coding, content).Form
	return nil
}
