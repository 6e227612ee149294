package advice

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/wildcard"
)

// trackingParameters are added to links by advertisers and mailing lists, for scripts
// in the browser to read.
var trackingParameters = []string{
	"utm_*", "gclid", "gbraid", "wbraid", "gad_source", "dclid", "fbclid", "msclkid", "ttclid", "twclid", "mc_cid", "mc_eid", "_gl", "srsltid",
}

func isTracking(name string) bool { return wildcard.Any(trackingParameters, name) }

// versionParameters tell apart the versions or forms of a resource, which may often be the same.
var versionParameters = []string{"_rsc", "_hash", "dpl", "v", "ver", "version", "rev"}

// personalWords are in the names of cookies and parameters that tell who the user is,
// or that grant access.
var personalWords = []string{
	"sess", "sid", "auth", "token", "login", "logged", "jwt", "csrf", "xsrf", "user", "member", "account", "customer",
	"identity", "remember", "cart", "basket", "pass", "secret", "sign", "nonce", "preview", "bypass", "key", "__host-", "__secure-",
	"aspnet", "prestashop",
}

// looksPersonal goes by the name alone, and errs toward yes.
func looksPersonal(name string) bool {
	name = strings.ToLower(name)
	return slices.Contains([]string{"sig", "uid", "id", "_t"}, name) || slices.ContainsFunc(personalWords, func(word string) bool { return strings.Contains(name, word) })
}

const maxName = 64

// showableName returns the name of a cookie or a parameter, if it is fit to show and to
// paste. What has no value of its own may be a value itself, as a bare token is.
func showableName(pair string) (name string, ok bool) {
	name, value, _ := strings.Cut(pair, "=")
	return name, strings.Trim(value, "=") != "" && isPlain(name)
}

func isPlain(name string) bool {
	return name != "" && len(name) <= maxName && !strings.ContainsFunc(name, func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && !strings.ContainsRune("_-.$[]", c)
	})
}
