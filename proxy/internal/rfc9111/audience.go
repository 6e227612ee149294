package rfc9111

import (
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// Audience ranks requests by the credentials they carry.
type Audience uint8

// The audiences, each stricter than the one before.
const (
	Anonymous Audience = iota
	WithCookie
	Authorized
)

// apiKeys are the usual fields for a token outside Authorization. They count as a
// Cookie does.
const apiKeys = "api-key,apikey,x-access-token,x-api-key,x-auth-token" //nolint:gosec // names, not keys

// Credentials names every field that identifies a user, separated by commas.
const Credentials = "authorization,cookie," + apiKeys

var apiKeyNames = strings.Split(apiKeys, ",")

// IsAPIKey reports whether a request field is one of the usual ones for a token
// outside Authorization.
func IsAPIKey(f message.Field) bool { return f.IsAny(apiKeyNames...) }
