package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/internal/wildcard"
)

// HeaderRules changes the header of a request or a response.
type HeaderRules struct {
	Set    map[string]string `yaml:"set"`
	Remove List              `yaml:"remove"` // in lower case
}

// framing names the fields that say where a message goes, where it ends and how its
// bytes are read. Changing one would corrupt the message or the connection.
var framing = []string{
	"host", "connection", "content-encoding", "content-length", "content-range", "expect",
	"keep-alive", "proxy-connection", "te", "trailer", "transfer-encoding", "upgrade",
}

// finish checks and normalises the rules under the given key.
func (h *HeaderRules) finish(key string) (problem string) {
	refuse := func(action, pattern string) string {
		for _, name := range framing {
			if wildcard.Match(wildcard.FoldField(pattern), name) {
				return fmt.Sprintf("%s.%s %q is refused: %s belongs to the message's framing or routing, which Larder keeps", key, action, pattern, name)
			}
		}
		return ""
	}
	seen := map[string]bool{}
	for _, name := range sortedKeys(h.Set) {
		switch lower := strings.ToLower(name); {
		case !httpguts.ValidHeaderFieldName(name) || strings.Contains(name, "*"):
			return fmt.Sprintf("%s.set %q is not a header name", key, name)
		case !httpguts.ValidHeaderFieldValue(strings.TrimSpace(h.Set[name])):
			return fmt.Sprintf("%s.set: the value of %s has a line break or a control character", key, name)
		case lower == "accept-encoding" && key == "request_headers" && !strings.EqualFold(h.Set[name], "identity"):
			return "request_headers.set Accept-Encoding is refused: clients would get a coding that they did not ask for"
		case seen[lower]:
			return fmt.Sprintf("%s.set has %s twice", key, lower)
		default:
			seen[lower], h.Set[name] = true, strings.TrimSpace(h.Set[name])
		}
		if problem := refuse("set", name); problem != "" {
			return problem
		}
	}
	h.Remove = h.Remove.words()
	for i, pattern := range h.Remove {
		if !httpguts.ValidHeaderFieldName(pattern) {
			return fmt.Sprintf("%s.remove %q is not a header name", key, pattern)
		}
		if problem := refuse("remove", pattern); problem != "" {
			return problem
		}
		h.Remove[i] = strings.ToLower(pattern)
	}
	return ""
}

func sortedKeys[V string | List | *NamedUpstream](m map[string]V) []string {
	return slices.Sorted(maps.Keys(m))
}
