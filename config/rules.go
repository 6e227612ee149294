package config

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/net/http/httpguts"

	"github.com/larder-cache/larder/internal/profiles"
	"github.com/larder-cache/larder/internal/setting"
)

// These limit a rules file.
const (
	maxRulesSize  Size = 4 << 20
	maxRulesNodes      = 500_000 // Aliases count as what they expand to.
	maxKeyBody    Size = 1 << 20
	maxProblems        = 20 // No more are reported.
)

// Rule is an entry of the rules file. The first that matches a request applies, over
// the next one if it says Continue, and over the profile's.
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

	// The ID is a digest of the rule as YAML, by which the entries of earlier releases are
	// found. Any key that is added here needs omitempty, so that rules without it keep their IDs.

	MaxTTL          Optional[Duration] `yaml:"max_ttl,omitempty"`
	Invalidate      *bool              `yaml:"invalidate,omitempty"` // nil means true
	SetCookie       string             `yaml:"set_cookie,omitempty"`
	ESI             string             `yaml:"esi,omitempty"` // "true", "false" or "force"
	RequestHeaders  HeaderRules        `yaml:"request_headers,omitempty"`
	ResponseHeaders HeaderRules        `yaml:"response_headers,omitempty"`

	Continue bool   `yaml:"continue,omitempty"`
	Profile  string `yaml:"profile,omitempty"` // replaces the setting; "none" for no profile

	// NamedUpstream is the entry of the file's upstreams that the rule names, or nil. Upstream
	// then holds its addresses.
	NamedUpstream *NamedUpstream `yaml:"-"`
	// Conditions are the rest of match. All of them must hold.
	Conditions []Condition `yaml:"-"`

	// ID changes with anything but the rule's name, its place in the file, Continue and Profile.
	ID string `yaml:"-"`

	line      int      // The rule starts on this line of its file.
	turnedOff []string // It says false for these switches.
}

// TurnsOff reports whether the rule's file says false for one of the switches bypass,
// override_private and sort_query. A rule that leaves a switch out inherits it from the layers beneath.
func (r *Rule) TurnsOff(key string) bool { return slices.Contains(r.turnedOff, key) }

// finish checks a rule, normalises it and sets its ID.
func (r *Rule) finish() (problem string) {
	problem = cmp.Or(
		r.finishMatch(), r.finishKeyHeaders(),
		r.RequestHeaders.finish("request_headers"), r.ResponseHeaders.finish("response_headers"),
		r.finishPolicy(), r.finishProfile(),
	)
	if problem != "" {
		return problem
	}
	return r.setID()
}

func (r *Rule) finishMatch() (problem string) {
	r.Match.Host, r.Match.Method = r.Match.Host.words(), r.Match.Method.words()
	for i, host := range r.Match.Host {
		r.Match.Host[i] = strings.ToLower(host)
		if !httpguts.ValidHostHeader(host) || strings.LastIndex(host, ":") > strings.LastIndex(host, "]") {
			return fmt.Sprintf("match.host %q must be a host name without scheme or port", host)
		}
	}
	for _, path := range r.Match.Path {
		if !strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "*") || strings.Contains(path, "?") {
			return fmt.Sprintf("match.path %q must start with / or *, and have no query", path)
		}
	}
	for i, method := range r.Match.Method {
		r.Match.Method[i] = strings.ToUpper(method)
		if !httpguts.ValidHeaderFieldName(method) {
			return fmt.Sprintf("match.method %q is not a method", method)
		}
	}
	return ""
}

func (r *Rule) finishKeyHeaders() (problem string) {
	r.Key.Headers = r.Key.Headers.words()
	for _, name := range r.Key.Headers {
		if !httpguts.ValidHeaderFieldName(name) || strings.Contains(name, "*") {
			return fmt.Sprintf("key.headers %q is not a header name", name)
		}
		if strings.EqualFold(name, "X-Forwarded-For") || strings.EqualFold(name, "Forwarded") {
			return fmt.Sprintf("key.headers cannot hold %s: the client's address is added to it after the key is made", name)
		}
	}
	return ""
}

// finishPolicy checks the keys that say whether and how responses are cached.
func (r *Rule) finishPolicy() (problem string) {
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
	return ""
}

func (r *Rule) finishProfile() (problem string) {
	r.Profile = strings.ToLower(r.Profile)
	if r.Profile == "" || r.Profile == noProfile || slices.Contains(profiles.Names(), r.Profile) {
		return ""
	}
	return fmt.Sprintf("profile must be none or one of %s, not %.60q", strings.Join(profiles.Names(), ", "), r.Profile)
}

// setID digests a rule that has been normalised.
func (r *Rule) setID() (problem string) {
	unnamed := *r
	unnamed.Name, unnamed.Continue, unnamed.Profile = "", false, ""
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
