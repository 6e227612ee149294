package proxy

import (
	"fmt"
	"os"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"github.com/larder-cache/larder/config"
)

// watchInterval is how often files are looked at. Polling follows a swapped
// symbolic link, which is how Kubernetes updates a mounted Secret or ConfigMap.
const watchInterval = 500 * time.Millisecond

// source is a set of files that is read again when it changes.
type source struct {
	name  string
	files []string
	load  func() error
	mu    sync.Mutex // one load at a time
}

func (p *Proxy) watchSources() {
	if path := p.cfg.RulesFile; path != "" {
		p.sources = append(p.sources, &source{name: "rules", files: []string{path}, load: func() error {
			rules, err := config.LoadRules(path)
			if err == nil {
				p.useRules(rules)
			}
			return err
		}})
	}
	for name, c := range map[string]*config.Certificates{"certificates": p.cfg.Certificates, "admin certificate": p.cfg.AdminCertificates} {
		if c != nil {
			p.sources = append(p.sources, &source{name: name, files: c.Files(), load: c.Reload})
		}
	}
	for _, s := range p.sources {
		go p.watch(s, s.state())
	}
}

// watch reloads once a change has held still for one interval, so that it does
// not read a file that is half written, or a certificate without its new key.
func (p *Proxy) watch(s *source, loaded string) {
	last := loaded
	for tick := time.Tick(watchInterval); p.life.Err() == nil; <-tick {
		state := s.state()
		if state == last && state != loaded {
			loaded = state
			p.reload(s)
		}
		last = state
	}
}

func (s *source) state() (state string) {
	for _, file := range s.files {
		if info, err := os.Stat(file); err == nil {
			state += fmt.Sprintln(info.Sys().(*syscall.Stat_t).Ino, info.Size(), info.ModTime(), info.Mode())
		}
		state += ";"
	}
	return state
}

// loadSafely turns a panic into an error, since no file's content may end a process that is serving.
func (s *source) loadSafely() (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = fmt.Errorf("reading it panicked: %v\n%s", value, debug.Stack())
		}
	}()
	return s.load()
}

func (p *Proxy) reload(s *source) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.loadSafely(); err != nil {
		p.reloadFailures.Add(1)
		p.log.Error().Strs("files", s.files).Err(err).Msg("keeping the old " + s.name)
		return
	}
	p.log.Info().Strs("files", s.files).Msg("reloaded the " + s.name)
}

// Reload reads the rules and the certificates again. What cannot be read stays
// as it was, and the log says why.
func (p *Proxy) Reload() {
	for _, s := range p.sources {
		p.reload(s)
	}
}
