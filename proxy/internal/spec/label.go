package spec

import (
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/larder-cache/larder/config"
)

// Label is what all the entries of a disk or a snapshot depend on, beside their keys. As text it is
// fields of the form name=value, separated by spaces. Released versions wrote that form too.
type Label struct {
	upstream []string          // canonical addresses
	shaping  map[string]string // the settings that shape responses; a change discards the entries
}

// NewLabel returns the label of the settings.
func NewLabel(cfg *config.Config) Label {
	l := Label{upstream: canonicalAll(cfg.Upstream), shaping: map[string]string{
		"own_host": strconv.FormatBool(cfg.UpstreamOwnHost), "server_name": url.QueryEscape(strings.ToLower(cfg.UpstreamServerName)),
		"set_cookie": cfg.SetCookie, "cookie_pages": cfg.CookiePages, "forward_tags": strconv.FormatBool(cfg.ForwardTags),
		"analytics_cookies": strings.Join(slices.Sorted(slices.Values(cfg.AnalyticsCookies)), ","), "namespace": "",
	}}
	if len(cfg.Redis.Addresses)+len(cfg.Peers) > 0 {
		l.shaping["namespace"] = cfg.Namespace
	}
	return l
}

func (l Label) String() string {
	text := "version=2 upstream=" + strings.Join(l.upstream, ",")
	for _, name := range slices.Sorted(maps.Keys(l.shaping)) {
		text += " " + name + "=" + l.shaping[name]
	}
	return text
}

// maxRenamesText bounds the renames that a label carries.
const maxRenamesText = 32 << 10

// Adopt decides on the entries that were stored under a label. They are kept while the upstream has
// any of its addresses, and no setting that shapes responses has changed.
//
// present are the Renames of the Spec in force. A disk's records are never rewritten, so when it
// comes from a released version, its new label notes them. The records are then still found after
// an edit has changed the ReleasedID of their rule.
func (l Label) Adopt(stored string, present map[string]string) (label string, renames map[string]string, keep bool) {
	// Released versions left these two out unless they were set.
	fields := map[string]string{"forward_tags": "false", "namespace": ""}
	for field := range strings.FieldsSeq(stored) {
		name, value, _ := strings.Cut(field, "=")
		fields[name] = value
	}
	released := fields["version"] == ""
	for name, value := range l.shaping {
		if was, known := fields[name]; known && was != value {
			return "", nil, false
		}
	}
	addresses := strings.Split(fields["upstream"], ",")
	if released {
		addresses = releasedAddresses(addresses)
	}
	if !overlap(addresses, l.upstream) {
		return "", nil, false
	}

	noted := fields["renames"]
	if released {
		noted = formatRenames(present)
	}
	label, renames = l.String(), maps.Clone(present)
	if noted != "" && len(noted) <= maxRenamesText {
		label += " renames=" + noted
		for pair := range strings.SplitSeq(noted, ",") {
			id, identity, _ := strings.Cut(pair, ":")
			renames[id] = identity
		}
	}
	return label, renames, true
}

// releasedAddresses returns the canonical form of the URLs that a released version has listed.
func releasedAddresses(urls []string) (addresses []string) {
	for _, text := range urls {
		address, err := url.Parse(text)
		if err != nil {
			continue
		}
		if address.Scheme == "unix" { // A relative path is printed like a host.
			address.Path = address.Host + address.Path
		}
		addresses = append(addresses, canonical(address))
	}
	return addresses
}

func formatRenames(renames map[string]string) string {
	var pairs []string
	for _, id := range slices.Sorted(maps.Keys(renames)) {
		pairs = append(pairs, id+":"+renames[id])
	}
	return strings.Join(pairs, ",")
}
