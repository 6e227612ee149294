package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/larder-cache/larder/internal/cgroup"
	"github.com/larder-cache/larder/internal/setting"
)

// Load reads the settings from a list of NAME=value. Its error has one line for
// each mistake.
func Load(environ []string) (*Config, error) {
	limit, _ := cgroup.MemoryLimit() // one that is not known counts as none
	return load(environ, Size(limit))
}

func load(environ []string, memoryLimit Size) (*Config, error) {
	c := &Config{MemoryLimit: memoryLimit}
	m := parse(environ, c)
	c.Admin.finish(m)
	c.PurgeToken.readFrom(c.PurgeTokenFile, "PURGE_TOKEN", "token", m)
	c.finishSizes(m)
	c.finishDisk(m)
	if len(c.Upstream) == 0 {
		m.add("UPSTREAM", "required")
	}
	if path := c.UpstreamHealthPath; path != "" && (path[0] != '/' || strings.ContainsAny(path, " \r\n")) {
		m.add("UPSTREAM_HEALTH_PATH", "must be a path that starts with /")
	}
	c.finishCookies(m)
	c.finishEdge(m)
	c.finishFleet(m)
	c.finishPeers(m)
	return c, m.err()
}

func (c *Config) finishEdge(m *mistakes) {
	if c.RulesFile != "" {
		var err error
		if c.Rules, err = LoadRules(c.RulesFile); err != nil {
			m.add("RULES", err.Error())
		}
	}
	c.finishCompress(m)
	c.TLSCertFiles, c.TLSKeyFiles, c.ACMEHosts = c.TLSCertFiles.paths(), c.TLSKeyFiles.paths(), c.ACMEHosts.words()
	c.Certificates = loadCertificates(m, "TLS_", c.TLSCertFiles, c.TLSKeyFiles)
	c.AdminCertificates = loadCertificates(m, "ADMIN_TLS_", listOf(c.Admin.CertFile), listOf(c.Admin.KeyFile))
	c.TLSListen.refuseSocket("TLS_LISTEN", m)
	c.PeerListen.refuseSocket("PEER_LISTEN", m)
	c.Admin.Listen.refuseSocket("ADMIN_LISTEN", m)
	if c.HTTP3 && len(c.TLSCertFiles)+len(c.ACMEHosts) == 0 {
		m.add("HTTP3", "needs "+prefix+"TLS_CERT_FILE or "+prefix+"ACME_HOSTS")
	}
	if c.TLSRedirect && len(c.TLSCertFiles)+len(c.ACMEHosts) == 0 {
		m.add("TLS_REDIRECT", "needs "+prefix+"TLS_CERT_FILE or "+prefix+"ACME_HOSTS")
	}
	for i, host := range c.ACMEHosts {
		if c.ACMEHosts[i] = strings.ToLower(host); strings.ContainsAny(host, "*/: ") {
			m.add("ACME_HOSTS", "must list host names, without wildcards, scheme or port")
		}
	}
	if len(c.ACMEHosts) > 0 && c.ACMEDir == "" {
		m.add("ACME_DIR", "required with "+prefix+"ACME_HOSTS, or each start would order new certificates")
	}
	if c.ACMEDirectory != "" && !strings.HasPrefix(c.ACMEDirectory, "https://") {
		m.add("ACME_DIRECTORY", "must be an https URL")
	}
}

func (c *Config) finishCompress(m *mistakes) {
	codings := List{"zstd", "br", "gzip"}
	text := strings.ToLower(c.Compress.String())
	switch on, isSwitch := setting.ParseSwitch(text); {
	case on:
		c.Compress = codings
	case isSwitch || text == "none" || text == "":
		c.Compress = nil
	default:
		c.Compress = splitList(text)
	}
	for _, coding := range c.Compress {
		if !slices.Contains(codings, coding) {
			m.add("COMPRESS", "must be true or false, or list only zstd, br and gzip")
		}
	}
}

func listOf(item string) List {
	if item == "" {
		return nil
	}
	return List{item}
}

var fleetName = regexp.MustCompile(`^[\w.:/@+-]{0,200}$`)

func (c *Config) finishFleet(m *mistakes) {
	c.Redis.readFrom(c.RedisFile, m)
	if len(c.Redis.Addresses) > 0 && c.Namespace == "" {
		m.add("NAMESPACE", "required with "+prefix+"REDIS_URL, so that different applications never share entries")
	}
	for name, value := range map[string]string{"NAMESPACE": c.Namespace, "REPLICA_NAME": c.ReplicaName} {
		if !fleetName.MatchString(value) {
			m.add(name, "may hold only up to 200 letters, digits and . _ - + : / @")
		}
	}
}

// LoadAdmin reads only what a client of the admin port needs.
func LoadAdmin(environ []string) (*Admin, error) {
	a := &Admin{}
	m := parse(environ, a)
	a.finish(m)
	return a, m.err()
}

func parse[T Config | Admin](environ []string, target *T) *mistakes {
	m := &mistakes{settings: setting.Of(target), given: map[string]string{}, found: map[string]string{}, flagged: map[string]bool{}}
	valid := map[string]string{}
	all := env.ToMap(environ)
	for _, s := range m.settings {
		value, flagged := all[s.Flag()]
		if flagged {
			m.flagged[s.Name] = true
		} else {
			value = all[s.Name]
		}
		if value = unquoted(s, strings.TrimSpace(value)); value == "" {
			continue
		}
		m.given[s.Name] = value
		if _, takesShare := s.Tag.Lookup("percentage"); takesShare && strings.HasSuffix(value, "%") {
			continue // finishSizes knows what it is a percentage of.
		}
		if problem := check(s, &value); problem != "" {
			m.found[s.Name] = problem
		} else {
			valid[s.Name] = value
		}
	}
	if err := env.ParseWithOptions(target, env.Options{Prefix: prefix, Environment: valid}); err != nil {
		panic(err) // each value has just been parsed by itself
	}
	return m
}

// check parses one value by itself, because env's errors name Go fields rather
// than variables. It puts the value in the spelling that its type reads.
func check(s setting.Setting, value *string) (problem string) {
	*value = respell(s, *value)
	if choices := strings.Fields(s.Tag.Get("oneOf")); len(choices) > 0 && !slices.Contains(choices, *value) {
		return "must be one of " + strings.Join(choices, ", ")
	}
	probe := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "V", Type: s.Value.Type(), Tag: `env:"V"`}}))
	err := env.ParseWithOptions(probe.Interface(), env.Options{Environment: map[string]string{"V": *value}})
	_, positive := s.Tag.Lookup("positive")
	parseErr, failed := errors.AsType[env.ParseError](firstOf(err))
	switch {
	case failed && setting.Is[bool](s):
		return "must be true or false, yes or no, or on or off"
	case failed && s.Value.CanUint():
		return "must be a whole number"
	case failed:
		return parseErr.Err.Error()
	case positive && probe.Elem().IsZero():
		return "must be more than zero"
	}
	return ""
}

func firstOf(err error) error {
	if all, ok := errors.AsType[env.AggregateError](err); ok {
		return all.Errors[0]
	}
	return err
}

func (a *Admin) finish(m *mistakes) { a.Token.readFrom(a.TokenFile, "ADMIN_TOKEN", "token", m) }

// readFrom takes the secret of a setting from the file that its twin with _FILE names, if any.
func (s *Secret) readFrom(path, name, noun string, m *mistakes) {
	if path == "" {
		return
	}
	if *s != "" {
		m.add(name+"_FILE", "cannot be set together with "+prefix+name)
		return
	}
	text, err := readText(path, 4<<10)
	*s = Secret(strings.TrimSpace(text))
	switch {
	case err != nil:
		m.add(name+"_FILE", err.Error())
	case *s == "" || strings.ContainsAny(string(*s), "\r\n\x00"):
		m.add(name+"_FILE", "the file must hold the "+noun+" on one line")
	}
}

// readText reads a file that a person wrote: UTF-8, or UTF-16 with a byte-order
// mark, which is dropped.
func readText(path string, limit Size) (string, error) {
	f, err := os.Open(path) //nolint:gosec // the operator names it
	if err != nil {
		return "", err
	}
	defer f.Close() //nolint:errcheck // only read
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), int64(limit)+1))
	if len(text) > int(limit) {
		return "", fmt.Errorf("%s is larger than %s", path, limit)
	}
	return string(text), err
}
