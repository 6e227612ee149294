// Package rfc9111 holds HTTP's caching rules as pure functions: what may be
// stored, for how long and for whom, and how validators and ranges apply.
// Nothing here does I/O or reads a clock.
package rfc9111

import (
	"strings"
	"time"

	"github.com/dunglas/httpsfv"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// maxDelta is what an overflowing delta-seconds becomes (RFC 9111 section 1.2.2).
const maxDelta = (1 << 31) * time.Second

// delta is the argument of a directive such as max-age.
type delta struct {
	value time.Duration
	set   bool
}

// lower keeps the most restrictive of repeated values. An invalid one counts
// as zero (RFC 9111 section 4.2.1).
func (d *delta) lower(argument string) {
	value, _ := parseSeconds(argument)
	if !d.set || value < d.value {
		*d = delta{value, true}
	}
}

func parseSeconds(s string) (time.Duration, bool) {
	n, ok := message.ParseDigits(s)
	return seconds(n), ok
}

func seconds(n int64) time.Duration {
	return time.Duration(min(n, int64(maxDelta/time.Second))) * time.Second
}

// directives is what a response tells a shared cache.
type directives struct {
	maxAge, sMaxAge, whileRevalidate, ifError delta

	noStore, noCache, private, public               bool
	mustRevalidate, proxyRevalidate, mustUnderstand bool

	withheld []string // fields named by private="..." and no-cache="..."
	targeted Source   // the field that replaced Cache-Control and Expires, if any
}

// responseDirectives reads the most specific field that is present and valid.
func responseDirectives(h message.Header) directives {
	if d, ok := cdnDirectives(h); ok {
		return d
	}
	if d, ok := surrogateDirectives(h); ok {
		return d
	}
	return cacheControlDirectives(h)
}

// cacheControlDirectives reads Cache-Control, whatever the targeted fields say.
func cacheControlDirectives(h message.Header) (d directives) {
	for member := range h.List("Cache-Control") {
		d.apply(splitDirective(member))
	}
	return d
}

// splitDirective returns a directive's name in lower case and its argument,
// unquoted. White space around "=" is left on the argument, which spoils it.
func splitDirective(member string) (name, argument string) {
	end := 0
	for end < len(member) && member[end] != '=' && member[end] != ';' && member[end] > ' ' {
		end++
	}
	if end == len(member) {
		return strings.ToLower(member), ""
	}
	name, argument = strings.ToLower(member[:end]), strings.TrimPrefix(member[end:], "=")
	if len(argument) >= 2 && argument[0] == '"' && argument[len(argument)-1] == '"' {
		return name, strings.ReplaceAll(argument[1:len(argument)-1], `\`, "")
	}
	return name, argument
}

func (d *directives) delta(name string) *delta {
	switch name {
	case "max-age":
		return &d.maxAge
	case "s-maxage":
		return &d.sMaxAge
	case "stale-while-revalidate":
		return &d.whileRevalidate
	case "stale-if-error":
		return &d.ifError
	}
	return nil
}

func (d *directives) apply(name, argument string) {
	switch name {
	case "no-store":
		d.noStore = true
	case "no-cache":
		d.noCache = !d.withhold(argument) || d.noCache
	case "private":
		d.private = !d.withhold(argument) || d.private
	case "public":
		d.public = true
	case "must-revalidate":
		d.mustRevalidate = true
	case "proxy-revalidate":
		d.proxyRevalidate = true
	case "must-understand":
		d.mustUnderstand = true
	default:
		if delta := d.delta(name); delta != nil {
			delta.lower(argument)
		}
	}
}

// withhold notes the fields that qualify a directive. It returns false if the
// argument is no list of field names: the directive then covers everything.
func (d *directives) withhold(argument string) (qualified bool) {
	if strings.ContainsAny(argument, `";=`) || strings.HasPrefix(argument, " ") {
		return false
	}
	for name := range strings.SplitSeq(argument, ",") {
		name = message.Trim(name)
		if name != "" {
			d.withheld = append(d.withheld, name)
			qualified = true
		}
	}
	return qualified
}

// cdnDirectives reads CDN-Cache-Control. A field that is empty or does not
// parse is ignored as a whole (RFC 9213 section 2.1).
func cdnDirectives(h message.Header) (d directives, ok bool) {
	field := h.Joined("CDN-Cache-Control")
	if field == "" {
		return d, false
	}
	dictionary, err := httpsfv.UnmarshalDictionary([]string{field})
	if err != nil {
		return d, false
	}
	d.targeted = FromCDN
	for _, name := range dictionary.Names() {
		member, _ := dictionary.Get(name)
		item, _ := member.(httpsfv.Item)
		if target := d.delta(name); target != nil {
			n, isInteger := item.Value.(int64)
			if !isInteger {
				return d, false
			}
			*target = delta{seconds(max(n, 0)), true}
		} else if item.Value != false {
			argument, _ := item.Value.(string)
			d.apply(name, argument)
		}
	}
	return d, true
}

// SurrogateDirective returns the directive in a member of Surrogate-Control, and whether
// it applies to Larder. One that is aimed at another device, as max-age=60;other is, does not.
func SurrogateDirective(member string) (directive string, applies bool) {
	directive, device, aimed := strings.Cut(member, ";")
	return message.Trim(directive), !aimed || strings.EqualFold(message.Trim(device), "larder")
}

// surrogateDirectives reads Surrogate-Control, which counts only if it has max-age or no-store.
func surrogateDirectives(h message.Header) (d directives, ok bool) {
	for member := range h.List("Surrogate-Control") {
		directive, applies := SurrogateDirective(member)
		if !applies {
			continue
		}
		switch name, argument := splitDirective(directive); name {
		case "max-age":
			argument, _, _ = strings.Cut(argument, "+") // Ignore the extension in max-age=60+600.
			d.apply(name, argument)
		case "no-store", "stale-while-revalidate", "stale-if-error":
			d.apply(name, argument)
		}
	}
	d.targeted = FromSurrogate
	return d, d.maxAge.set || d.noStore
}
