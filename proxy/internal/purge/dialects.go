package purge

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// PluginRequest is a request to purge, as plugins written for Varnish send it.
type PluginRequest struct {
	Method string
	Host   string // empty for every host
	Target string
	Header func(name string) string // all lines of a field, joined by commas
}

// IsPluginMethod reports whether plugins purge with a method. PURGEKEYS is
// FOSHttpCache's for xkey.
func IsPluginMethod(method string) bool {
	return method == "PURGE" || method == "BAN" || method == "PURGEKEYS"
}

// Translate returns the purge that a plugin means.
func (r PluginRequest) Translate(selectURL URLSelectors) (Purge, error) {
	if _, target, absolute := message.SplitURL(r.Target); absolute {
		r.Target = target
	}
	purge := Purge{Soft: r.Header("Fastly-Soft-Purge") == "1" || r.Header("xkey-softpurge") != ""}
	for _, name := range []string{"Surrogate-Key", "xkey", "xkey-purge", "xkey-softpurge"} {
		for _, tag := range strings.Fields(strings.ReplaceAll(r.Header(name), ",", " ")) {
			purge.Selectors = append(purge.Selectors, Selector{Tag: tag})
		}
	}
	var err error
	pattern := func(name, text string) *regexp.Regexp {
		re, compileErr := compilePattern(text)
		if compileErr != nil {
			err = fmt.Errorf("%s: %w", name, compileErr)
		}
		return re
	}
	field := func(name string) *regexp.Regexp { return pattern(name, r.Header(name)) }

	switch {
	case len(purge.Selectors) > 0:
	case r.Method == "PURGEKEYS":
		err = errors.New("PURGEKEYS takes its tags in xkey-purge or xkey-softpurge")
	case r.Header("X-Pool") != "": // a Magento deployment; pools are not indexed, so all of them go
		purge.Selectors = []Selector{{}}
	case r.Header("X-Cache-Tags-Pattern") != "": // WordPress, when it purges by tags
		purge.Selectors = []Selector{{TagsPattern: field("X-Cache-Tags-Pattern")}}
	case r.Header("X-Magento-Tags-Pattern") != "":
		purge.Selectors = []Selector{{TagsPattern: field("X-Magento-Tags-Pattern")}}
	case r.Method == "BAN" && r.Header("X-Host")+r.Header("X-Url")+r.Header("X-Content-Type")+r.Header("X-Cache-Tags") != "":
		purge.Selectors = []Selector{{ // FOSHttpCache
			HostPattern: field("X-Host"), TargetPattern: field("X-Url"),
			TypePattern: field("X-Content-Type"), TagsPattern: field("X-Cache-Tags"),
		}}
	case r.Method == "BAN" || strings.EqualFold(r.Header("X-Purge-Method"), "regex"): // WordPress
		purge.Selectors = []Selector{{Host: r.Host, TargetPattern: pattern("the path", r.Target)}}
	default:
		purge.Selectors = selectURL(r.Host, r.Target)
	}
	return purge, err
}

// Go's regular expressions take time in proportion to the size of the pattern
// once compiled, so that is bounded too. Magento sends up to 8 KiB at a time.
const (
	maxPatternLength  = 16 << 10
	maxPatternProgram = 32 << 10
)

// compilePattern returns nil for a pattern that matches everything.
func compilePattern(text string) (*regexp.Regexp, error) {
	if text == "" || text == ".*" {
		return nil, nil //nolint:nilnil // no condition
	}
	if len(text) > maxPatternLength {
		return nil, fmt.Errorf("the pattern is longer than %d KiB", maxPatternLength>>10)
	}
	parsed, err := syntax.Parse(text, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if expandedSize(parsed) > maxPatternProgram {
		return nil, fmt.Errorf("the pattern expands to more than %d steps", maxPatternProgram)
	}
	return regexp.Compile(text)
}

func expandedSize(re *syntax.Regexp) int {
	size := 1
	if re.Op == syntax.OpLiteral {
		size = len(re.Rune)
	}
	for _, sub := range re.Sub {
		size += expandedSize(sub)
	}
	return size * max(1, re.Min, re.Max)
}
