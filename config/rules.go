package config

import (
	"cmp"
	"crypto/sha256"
	"encoding"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/internal/setting"
)

// Limits on a rules file.
const (
	maxRulesSize  Size = 1 << 20
	maxRulesNodes      = 200_000 // once aliases are expanded
	maxKeyBody    Size = 1 << 20
	maxProblems        = 20 // that are reported
)

// Rule is an entry of the rules file. The first that matches a request applies.
// In a list of names or paths, * stands for any run of characters.
type Rule struct {
	Name  string `yaml:"name"`
	Match struct {
		Host   List `yaml:"host"`
		Path   List `yaml:"path"`
		Method List `yaml:"method"`
	} `yaml:"match"`

	Upstream      Optional[Upstreams] `yaml:"upstream"`
	Bypass        bool                `yaml:"bypass"`
	BypassCookies List                `yaml:"bypass_cookies"`

	TTL                  Optional[Duration] `yaml:"ttl"`
	DefaultTTL           Optional[Duration] `yaml:"default_ttl"`
	NegativeTTL          Optional[Duration] `yaml:"negative_ttl"`
	StaleIfError         Optional[Duration] `yaml:"stale_if_error"`
	StaleWhileRevalidate Optional[Duration] `yaml:"stale_while_revalidate"`
	OverridePrivate      bool               `yaml:"override_private"`

	Key struct {
		DropQuery     List           `yaml:"drop_query"`
		KeepQuery     *List          `yaml:"keep_query"` // an empty list keeps nothing
		SortQuery     bool           `yaml:"sort_query"`
		Headers       List           `yaml:"headers"`
		Cookies       List           `yaml:"cookies"`
		IgnoreCookies List           `yaml:"ignore_cookies"`
		Body          Optional[Size] `yaml:"body"`
	} `yaml:"key"`

	// The ID is a digest of the rule as YAML, and is part of stored keys. Any key that
	// is added here needs omitempty, so that rules without it keep their IDs.

	MaxTTL          Optional[Duration] `yaml:"max_ttl,omitempty"`
	Invalidate      *bool              `yaml:"invalidate,omitempty"` // nil means true
	SetCookie       string             `yaml:"set_cookie,omitempty"`
	ESI             string             `yaml:"esi,omitempty"` // "true", "false" or "force"
	RequestHeaders  HeaderRules        `yaml:"request_headers,omitempty"`
	ResponseHeaders HeaderRules        `yaml:"response_headers,omitempty"`

	// Conditions are the rest of match. All of them must hold.
	Conditions []Condition `yaml:"-"`

	// ID changes with anything but the rule's name and its place in the file.
	ID string `yaml:"-"`

	line    int    // where it starts
	profile string // that it comes from, if any
}

// List is one string or several. In a variable they are separated by commas.
type List []string

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *List) UnmarshalText(text []byte) error {
	*l = nil
	for item := range strings.SplitSeq(string(text), ",") {
		if item = strings.TrimSpace(item); item != "" {
			*l = append(*l, item)
		}
	}
	return nil
}

// UnmarshalYAML implements yaml.Unmarshaler.
func (l *List) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		return l.UnmarshalText([]byte(node.Value))
	}
	if *l = (List{}); node.Decode((*[]string)(l)) != nil {
		return lineError(node, "expected a string or a list of strings")
	}
	return nil
}

func (l List) String() string { return strings.Join(l, ",") }

// Optional is a rule's value that is written as in the environment.
type Optional[T Duration | Size | Upstreams] struct {
	Value T
	Set   bool
}

// UnmarshalYAML implements yaml.Unmarshaler.
func (o *Optional[T]) UnmarshalYAML(node *yaml.Node) error {
	text := node.Value
	if node.Kind != yaml.ScalarNode {
		var list List
		if err := list.UnmarshalYAML(node); err != nil {
			return err
		}
		text = list.String()
	}
	o.Set = true
	parser, _ := reflect.TypeAssert[encoding.TextUnmarshaler](reflect.ValueOf(&o.Value))
	if err := parser.UnmarshalText([]byte(text)); err != nil {
		return lineError(node, fmt.Sprintf("%q: %v", hidePassword(text), err))
	}
	return nil
}

// MarshalYAML implements yaml.Marshaler.
func (o Optional[T]) MarshalYAML() (any, error) {
	if size, ok := reflect.TypeAssert[Size](reflect.ValueOf(o.Value)); ok {
		return fmt.Sprintf("%t %s", o.Set, size.inUnits(binaryUnits)), nil // Rule IDs depend on this spelling.
	}
	return fmt.Sprint(o.Set, o.Value), nil
}

func lineError(node *yaml.Node, problem string) error {
	return &yaml.TypeError{Errors: []string{fmt.Sprintf("line %d: %s", node.Line, problem)}}
}

// finish checks a rule, normalises it and sets its ID.
func (r *Rule) finish() (problem string) {
	r.Match.Host, r.Match.Method, r.Key.Headers = r.Match.Host.words(), r.Match.Method.words(), r.Key.Headers.words()
	for i, host := range r.Match.Host {
		if r.Match.Host[i] = strings.ToLower(host); !httpguts.ValidHostHeader(host) || strings.LastIndex(host, ":") > strings.LastIndex(host, "]") {
			return fmt.Sprintf("match.host %q must be a host name without scheme or port", host)
		}
	}
	for _, path := range r.Match.Path {
		if !strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "*") || strings.Contains(path, "?") {
			return fmt.Sprintf("match.path %q must start with / or *, and have no query", path)
		}
	}
	for i, method := range r.Match.Method {
		if r.Match.Method[i] = strings.ToUpper(method); !httpguts.ValidHeaderFieldName(method) {
			return fmt.Sprintf("match.method %q is not a method", method)
		}
	}
	for _, name := range r.Key.Headers {
		if !httpguts.ValidHeaderFieldName(name) || strings.Contains(name, "*") {
			return fmt.Sprintf("key.headers %q is not a header name", name)
		}
		if strings.EqualFold(name, "X-Forwarded-For") || strings.EqualFold(name, "Forwarded") {
			return fmt.Sprintf("key.headers cannot hold %s: the client's address is added to it after the key is made", name)
		}
	}
	if problem := cmp.Or(r.RequestHeaders.finish("request_headers"), r.ResponseHeaders.finish("response_headers")); problem != "" {
		return problem
	}
	r.SetCookie, r.ESI = strings.ToLower(r.SetCookie), strings.ToLower(r.ESI)
	if on, isSwitch := setting.ParseSwitch(r.ESI); isSwitch {
		r.ESI = strconv.FormatBool(on)
	}
	switch {
	case !slices.Contains([]string{"", "bypass", "strip", "store"}, r.SetCookie):
		return fmt.Sprintf("set_cookie must be bypass, strip or store, not %q", r.SetCookie)
	case !slices.Contains([]string{"", "true", "false", "force"}, r.ESI):
		return fmt.Sprintf("esi must be true, false or force, not %q", r.ESI)
	case r.TTL.Set && r.TTL.Value.Duration == 0:
		return "ttl must be more than zero; bypass: true turns caching off"
	case r.Key.KeepQuery != nil && len(r.Key.DropQuery) > 0:
		return "key.keep_query and key.drop_query exclude each other"
	case r.Key.Body.Value > maxKeyBody:
		return "key.body must be at most " + maxKeyBody.String()
	case r.Bypass && (r.TTL.Set || r.DefaultTTL.Set || r.OverridePrivate || !reflect.ValueOf(r.Key).IsZero()):
		return "a rule with bypass: true caches nothing, so it takes no ttl, override_private or key"
	}
	unnamed := *r
	unnamed.Name = ""
	canonical, err := yaml.Marshal(unnamed)
	if err != nil {
		return err.Error()
	}
	for _, c := range r.Conditions {
		canonical = fmt.Appendf(canonical, "%q\n", c)
	}
	sum := sha256.Sum256(canonical)
	r.ID = hex.EncodeToString(sum[:8])
	return ""
}
