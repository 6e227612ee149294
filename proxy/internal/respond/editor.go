package respond

import (
	"slices"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// editor is a Client that changes the header on its way out, after every decision has
// been made on the header as it was.
type editor struct {
	Client
	plan *engine.Plan
	// redirected means that the response is a redirect which the upstream made without
	// seeing all of the request's query.
	redirected bool
	edited     bool // the rule's changes have been made to the response, though not to the extra fields

	res    message.Response // scratch, like the rest
	extra  message.Header
	packed []byte
}

// wrap returns client itself if there is nothing to change.
func (e *editor) wrap(client Client, plan *engine.Plan, result *engine.Result) Client {
	redirected := plan.Shaped && !result.Final && result.Status()/100 == 3
	if plan.ResponseEdit == nil && !redirected {
		return client
	}
	e.Client, e.plan, e.redirected, e.edited = client, plan, redirected, false
	return e
}

// Send implements Client.
func (e *editor) Send(head message.Head, extra message.Header, content message.Content) error {
	defer e.reset()
	head.Unpack(&e.res)
	e.edit(extra)
	head, e.packed = message.PackHead(e.packed, &e.res)
	return e.Client.Send(head, e.extra, content)
}

// Stream implements Client.
func (e *editor) Stream(res *message.Response, extra message.Header) (int64, error) {
	defer e.reset()
	copyResponse(&e.res, res)
	e.edit(extra)
	return e.Client.Stream(&e.res, e.extra)
}

func (e *editor) edit(extra message.Header) {
	h := e.res.Header
	if i := slices.IndexFunc(h, func(f message.Field) bool { return f.Is("Location") }); i >= 0 && e.redirected {
		h[i].Value = withDroppedParameters(h[i].Value, e.plan)
	}
	e.extra = append(e.extra[:0], extra...)
	if edit := e.plan.ResponseEdit; edit != nil {
		e.extra = edit.AppendKept(e.extra[:0], e.extra)
		if !e.edited {
			e.res.Header = edit.AppendEdited(h[:0], h)
		}
	}
}

func (e *editor) reset() {
	clearResponse(&e.res)
	clear(e.extra[:cap(e.extra)])
	e.Client, e.plan = nil, nil
}
