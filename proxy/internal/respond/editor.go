package respond

import (
	"slices"

	"github.com/larder-cache/larder/proxy/internal/engine"
	"github.com/larder-cache/larder/proxy/internal/message"
)

// editor changes a reply's header on its way out, after every decision has been made on the
// header as it was. Its fields are scratch space.
type editor struct {
	res    message.Response
	extra  message.Header
	packed []byte
}

// apply makes the rule's changes, and gives a redirect back the parameters that the upstream
// did not see. edited says that only the reply's extra fields still lack the rule's changes.
func (e *editor) apply(reply *Reply, plan *engine.Plan, result *engine.Result, edited bool) {
	edit, redirected := plan.ResponseEdit, plan.Shaped && !result.Final && result.Status()/100 == 3
	if edit == nil && !redirected {
		return
	}
	if reply.Response != nil {
		copyResponse(&e.res, reply.Response)
	} else {
		reply.Head.Unpack(&e.res)
	}
	h := e.res.Header
	if i := slices.IndexFunc(h, func(f message.Field) bool { return f.Is("Location") }); i >= 0 && redirected {
		h[i].Value = withDroppedParameters(h[i].Value, plan)
	}
	if edit != nil {
		e.extra = edit.AppendKept(e.extra[:0], reply.Extra)
		reply.Extra = e.extra
	}
	if edit != nil && !edited {
		e.res.Header = edit.AppendEdited(h[:0], h)
	}
	if reply.Response != nil {
		reply.Response = &e.res
	} else {
		reply.Head, e.packed = message.PackHead(e.packed, &e.res)
	}
}

func (e *editor) reset() {
	if e.res.Status != 0 {
		clearResponse(&e.res)
		clear(e.extra[:cap(e.extra)])
	}
}
