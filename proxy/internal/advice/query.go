package advice

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// parameters returns the query parameters that are in the key of a visit, as name=value.
func (v *visit) parameters() []string {
	query := message.QueryOf(v.Target)
	if query == "" {
		return nil
	}
	return strings.SplitN(query, "&", min(strings.Count(query, "&")+1, maxNames))
}

// page is a digest of a visit's host and path, and some of its parameters.
func (e *evidence) page(v *visit, parameters []string) uint64 {
	return e.seen.digest(e.seen.digest(0, v.Request.Host, message.PathOf(v.Target)), parameters...)
}

// untracked is a digest of the visit's URL without its tracking parameters.
func (e *evidence) untracked(v *visit) uint64 {
	return e.seen.digest(e.page(v, slices.DeleteFunc(v.parameters(), func(p string) bool { return isTracking(message.NameOf(p)) })), "untracked")
}

// weighQuery blames the parameters that have made a new key for what was there before.
// For a tracking parameter that means the same URL without it, and for any other, the
// same content under the same path. A parameter is marked where the content changes
// with it alone.
func (e *evidence) weighQuery(v *visit) (blamed bool) {
	parameters, path := v.parameters(), e.page(v, nil)
	known := e.seen.again(e.untracked(v))
	var repeated bool
	if v.content != 0 {
		repeated = e.seen.again(path ^ v.content)
		e.compareWithLast(v) // for weighVariant
		e.seen.swap(e.page(v, parameters), uint32(v.content))
	}
	var names []string
	for i, parameter := range parameters {
		name, showable := showableName(parameter)
		switch {
		case !showable || slices.Contains(names, name):
		case isTracking(name):
			if known || repeated {
				names = append(names, name)
			}
		case v.content != 0 && !looksPersonal(name) && !slices.Contains(versionParameters, name):
			without := e.page(v, slices.Delete(slices.Clone(parameters), i, i+1))
			if old, found := e.seen.swap(without, uint32(v.content)); found && old != uint32(v.content) {
				e.query.names.add(name, 0).marked += v.weight
			}
			if fresh := !e.seen.again(e.seen.digest(path^v.content, parameter)); fresh && repeated {
				names = append(names, name)
			}
		}
	}
	return e.query.blame(v, names...)
}
