package config

import (
	"slices"
	"strings"

	"github.com/larder-cache/larder/internal/setting"
	"github.com/larder-cache/larder/internal/sizing"
)

// Load reads the settings from a list of NAME=value. Its error has one line for
// each mistake.
func Load(environ []string) (*Config, error) {
	limit, _ := sizing.MemoryLimit() // A limit that is not known counts as none.
	return load(environ, Size(limit))
}

// LoadAdmin reads only what a client of the admin port needs.
func LoadAdmin(environ []string) (*Admin, error) {
	a := &Admin{}
	m := parse(environ, a)
	a.finish(m)
	return a, m.err()
}

// load parses each setting by itself. The finish methods then check those that depend on
// one another, read the files that they name, and fill in what follows from them.
func load(environ []string, memoryLimit Size) (*Config, error) {
	c := &Config{MemoryLimit: memoryLimit}
	m := parse(environ, c)
	c.Admin.finish(m)
	c.PurgeToken.readFrom(c.PurgeTokenFile, "PURGE_TOKEN", "token", m)
	c.finishSizes(m)
	c.finishDisk(m)
	c.finishUpstream(m)
	c.finishCookies(m)
	c.finishRules(m)
	c.finishCompress(m)
	c.finishTLS(m)
	c.finishACME(m)
	c.TLSListen.refuseSocket("TLS_LISTEN", m)
	c.PeerListen.refuseSocket("PEER_LISTEN", m)
	c.finishFleet(m)
	c.finishPeers(m)
	return c, m.err()
}

func (a *Admin) finish(m *mistakes) {
	a.Listen.refuseSocket("ADMIN_LISTEN", m)
	a.Token.readFrom(a.TokenFile, "ADMIN_TOKEN", "token", m)
}

func (c *Config) finishUpstream(m *mistakes) {
	if len(c.Upstream) == 0 {
		m.add("UPSTREAM", "required")
	}
	if path := c.UpstreamHealthPath; path != "" && !isHealthPath(path) {
		m.add("UPSTREAM_HEALTH_PATH", "must be a path that starts with /")
	}
}

func (c *Config) finishRules(m *mistakes) {
	if c.RulesFile == "" {
		return
	}
	var err error
	c.Rules, err = LoadRules(c.RulesFile)
	if err != nil {
		m.add("RULES", err.Error())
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
