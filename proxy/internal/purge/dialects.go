package purge

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// PluginRequest is a request to purge, as plugins written for Varnish send it.
type PluginRequest struct {
	Method string
	Host   string // empty for every host
	Target string
	Header func(name string) string // all lines of a field, joined by commas
	Fields []string                 // the names of all its fields

	// Caches reports whether anything is stored for a host. It may be nil.
	Caches func(host string) bool
}

// IsPluginMethod reports whether plugins purge with a method. PURGEKEYS and
// PURGETAGS are FOSHttpCache's, and URIBAN is Drupal's.
func IsPluginMethod(method string) bool {
	return method == "PURGE" || method == "BAN" || method == "PURGEKEYS" || method == "PURGETAGS" || method == "URIBAN"
}

// selectorField is a request field that says by itself what to purge, whatever
// the request's path and Host.
type selectorField struct {
	name string
	read func(value string) ([]Selector, error)
}

var selectorFields = []selectorField{
	{"Surrogate-Key", readKeys},
	{"Cache-Tag", readKeys},
	{"xkey", readKeys},
	{"xkey-purge", readKeys},
	{"xkey-softpurge", readKeys},
	{"key", readKeys}, // Ibexa
	{"X-Shopware-Invalidates", readKeys},
	{"Varnish-Ban-TYPO3-Tag", readKeys},
	{"Varnish-Ban-TYPO3-Pid", readPageIDs},
	{"Cache-Tags", readBareList},           // Drupal
	{"Purge-Cache-Tags", readBareList},     // Drupal
	{"X-Cache-Tags-Pattern", readBareList}, // WordPress
	{"X-Magento-Tags-Pattern", readMagentoPattern},
	{"ApiPlatform-Ban-Regex", readQuotedList},
	{"X-Pool", readAll},          // Magento's pools are not indexed, so all of them go.
	{"Varnish-Ban-All", readAll}, // TYPO3
	{"Clear-Cache", readAll},     // FOSHttpCache
}

// Translate returns the purge that a plugin means, or why that cannot be told.
func (r PluginRequest) Translate(selectURL URLSelectors) (Purge, error) {
	if _, target, absolute := message.SplitURL(r.Target); absolute {
		r.Target = target
	}
	if err := r.refuseUnknown(looksLikeSelector); err != nil {
		return Purge{}, err
	}
	selectors, err := r.bySelectorFields()
	if err == nil && len(selectors) == 0 {
		selectors, err = r.byURL(selectURL)
	}
	if err != nil {
		return Purge{}, err
	}
	soft := r.Header("Fastly-Soft-Purge") == "1" || r.Header("xkey-softpurge") != ""
	return Purge{Selectors: selectors, Soft: soft}, nil
}

// bySelectorFields returns what the request's selector fields pick, which is
// nothing only if it has none.
func (r PluginRequest) bySelectorFields() (selectors []Selector, err error) {
	var empty string
	for _, field := range append(slices.Clip(selectorFields), selectorField{"X-Cache-Tags", r.readCacheTags}) {
		var picked []Selector
		if value := r.Header(field.name); value != "" {
			picked, err = field.read(value)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", field.name, err)
			}
		}
		if len(picked) == 0 && r.has(field.name) {
			empty = field.name
		}
		selectors = append(selectors, picked...)
	}
	if len(selectors) == 0 && empty != "" {
		return nil, fmt.Errorf("%s names nothing to purge", empty)
	}
	return selectors, nil
}

func (r PluginRequest) has(name string) bool {
	return r.Header(name) != "" || slices.ContainsFunc(r.Fields, func(own string) bool { return strings.EqualFold(own, name) })
}

// readCacheTags reads X-Cache-Tags. That is a list for Drupal, and for
// FOSHttpCache a pattern that holds together with its other conditions.
func (r PluginRequest) readCacheTags(value string) ([]Selector, error) {
	if r.Method == "PURGETAGS" {
		var selectors []Selector
		for tag := range strings.SplitSeq(value, ",") {
			selectors = append(selectors, SelectTag(message.Trim(tag))...)
		}
		return selectors, nil
	}
	if !r.hasConditions() {
		return readBareList(value)
	}
	conditions, err := r.conditions()
	if err != nil {
		return nil, err
	}
	selectors, err := readQuotedList(value)
	for i, sel := range selectors {
		conditions.Tag, conditions.TagsPattern = sel.Tag, sel.TagsPattern
		selectors[i] = conditions
	}
	return selectors, err
}

var conditionFields = []string{"X-Host", "X-Url", "X-Content-Type"}

func (r PluginRequest) hasConditions() bool {
	return slices.ContainsFunc(conditionFields, func(name string) bool { return r.Header(name) != "" })
}

// conditions returns the selector for the patterns of a FOSHttpCache ban, less its tags.
func (r PluginRequest) conditions() (Selector, error) {
	var failed error
	field := func(name string) *regexp.Regexp {
		re, err := compilePattern(r.Header(name))
		if err != nil {
			failed = fmt.Errorf("%s: %w", name, err)
		}
		return re
	}
	sel := Selector{HostPattern: field("X-Host"), TargetPattern: field("X-Url"), TypePattern: field("X-Content-Type")}
	return sel, failed
}

// byURL returns what a request without a selector field picks.
func (r PluginRequest) byURL(selectURL URLSelectors) ([]Selector, error) {
	mode := strings.ToLower(r.Header("X-Purge-Method"))
	switch {
	case r.Method == "PURGEKEYS":
		return nil, errors.New("PURGEKEYS takes its tags in xkey-purge or xkey-softpurge")
	case r.Method == "PURGETAGS":
		return nil, errors.New("PURGETAGS takes its tags in X-Cache-Tags")
	case r.Method == "BAN" && r.Target == "/tags":
		return nil, errors.New("BAN /tags takes its tags in Cache-Tags")
	case r.has("Varnish-Ban-TYPO3-Sitename"):
		return nil, errors.New("Varnish-Ban-TYPO3-Sitename takes a page, a tag or Varnish-Ban-All with it")
	case r.Method == "BAN" && !r.hasConditions() && slices.ContainsFunc(conditionFields, r.has):
		return nil, errors.New("the ban's X-Host, X-Url or X-Content-Type is empty")
	case !slices.Contains([]string{"", "default", "exact", "regex"}, mode):
		return nil, fmt.Errorf("X-Purge-Method %.40q is not default, exact or regex, and no field names any tags", mode)
	}
	// A ban may cover the whole cache, so any unknown field may be what was to narrow it.
	if r.Method == "BAN" {
		if err := r.refuseUnknown(func(name string) bool { return !isIncidental(name) }); err != nil {
			return nil, err
		}
	}
	if r.Method == "BAN" && r.hasConditions() || r.Header("X-Url") != "" {
		return r.byConditions(selectURL)
	}
	selectors, err := r.byPath(mode, selectURL)
	if err != nil {
		return nil, fmt.Errorf("the path: %w", err)
	}
	return selectors, nil
}

// byConditions returns what X-Host, X-Url and X-Content-Type pick.
func (r PluginRequest) byConditions(selectURL URLSelectors) ([]Selector, error) {
	url, named := r.Header("X-Url"), r.Header("X-Host")
	if host, target, absolute := message.SplitURL(url); absolute { // as a pattern it could match no target
		if !strings.Contains(target, "*") {
			return selectURL(host, target), nil
		}
		return PluginRequest{Method: "BAN", Host: host, Target: target, Header: r.Header}.byPath("", selectURL)
	}
	// TYPO3's varnishcache repeats the path without escaping it, and means the whole
	// site by its root.
	repeatsPath := url == r.Target && (url != "/" || named == "")
	if r.Method != "BAN" && repeatsPath {
		return selectURL(cmp.Or(named, r.site()), url), nil
	}
	conditions, err := r.conditions()
	switch {
	case r.Method != "BAN":
		if named == "" {
			conditions.Host = r.site()
		}
		return append([]Selector{conditions}, selectURL(r.site(), r.Target)...), err
	case repeatsPath && url != "/":
		return append([]Selector{conditions}, selectURL(named, url)...), err
	}
	return []Selector{conditions}, err
}

func readKeys(value string) (selectors []Selector, _ error) {
	for tag := range strings.FieldsFuncSeq(value, separatesTags) {
		selectors = append(selectors, Selector{Tag: tag})
	}
	return selectors, nil
}

func readPageIDs(value string) (selectors []Selector, _ error) {
	for id := range strings.FieldsFuncSeq(value, separatesTags) {
		selectors = append(selectors, Selector{Tag: pageTag(id)})
	}
	return selectors, nil
}

func readAll(value string) ([]Selector, error) {
	if value == "0" || strings.EqualFold(value, "false") {
		return nil, nil
	}
	return Everything().Selectors, nil
}

// readBareList reads whole tags that are joined by pipes, commas or spaces, and
// not escaped. Varnish would search for them as a pattern, so a value with more
// syntax than pipes and dots is taken for one.
func readBareList(value string) (selectors []Selector, err error) {
	if value == "." || strings.ContainsAny(value, patternSyntax) {
		// Without an anchor or an escape, it may also be a list of unusual tags.
		selectors, err = readQuotedList(value)
		if err != nil || value == ".*" || anchorOrEscape.MatchString(value) {
			return selectors, err
		}
	}
	for word := range strings.FieldsFuncSeq(value, separatesTags) {
		for tag := range strings.FieldsFuncSeq(word, func(r rune) bool { return r == '|' }) {
			selectors = append(selectors, Selector{Tag: tag})
		}
		if strings.Contains(strings.Trim(word, "|"), "|") && len(word) <= maxTagLength { // Drupal allows a pipe in a tag
			selectors = append(selectors, Selector{Tag: word})
		}
	}
	return selectors, nil
}

var anchorOrEscape = regexp.MustCompile(`\\|(^|[(|])\^|\$($|[)|])`)

// readQuotedList reads the pattern that API Platform or FOSHttpCache makes of
// escaped tags. Some of their releases anchor only the end of each.
func readQuotedList(value string) ([]Selector, error) { return selectByTagsPattern(value, true) }

// readMagentoPattern reads ((^|,)a(,|$))|((^|,)b(,|$)). Some releases cut a long
// one into batches at any pipe, even one within a tag's brackets.
func readMagentoPattern(value string) ([]Selector, error) {
	value = strings.TrimSuffix(strings.TrimPrefix(value, "$))|"), "|((^")
	if strings.HasPrefix(value, ",)") {
		value = "((^|" + value
	}
	if strings.HasSuffix(value, "(,") {
		value += "|$))"
	}
	if value == "" {
		return nil, nil
	}
	return selectByTagsPattern(value, false)
}
