package route

import (
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/spec"
)

// meets reports whether a request has the parameters, fields and cookies that the
// rule asks for.
func (r *rule) meets(req *message.Request) bool {
	for i := range r.Match.Conditions {
		if !holds(&r.Match.Conditions[i], req) {
			return false
		}
	}
	return true
}

func holds(c *spec.Condition, req *message.Request) bool {
	switch c.On {
	case spec.Query:
		for parameter := range strings.SplitSeq(message.QueryOf(req.Target), "&") {
			if name, value := message.CutPair(parameter); parameter != "" && matchesPair(c.AnyOf, name, value, decodeQuery) {
				return true
			}
		}
	case spec.Cookies:
		for pair := range req.Header.Cookies {
			if name, value := message.CutPair(pair); matchesPair(c.AnyOf, name, value, asSent) {
				return true
			}
		}
	case spec.Headers:
		for _, f := range req.Header {
			for _, p := range c.AnyOf {
				if wildcard.MatchField(p.Name, f.Name) && wildcard.Match(p.Value, f.Value) {
					return true
				}
			}
		}
	}
	return false
}

func matchesPair(patterns []spec.Pattern, name, value string, decode func(string) string) bool {
	name = decode(name)
	for _, p := range patterns {
		if wildcard.Match(p.Name, name) && (p.Value == "*" || wildcard.Match(p.Value, decode(value))) {
			return true
		}
	}
	return false
}

func asSent(s string) string { return s }

// decodeQuery reads a parameter's name or value as an application does.
func decodeQuery(s string) string {
	return message.Unescape(strings.ReplaceAll(s, "+", " "), message.AnyByte)
}
