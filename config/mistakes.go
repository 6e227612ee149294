package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"

	"github.com/larder-cache/larder/internal/setting"
)

// mistakes collects at most one problem for each setting. Its maps are by variable.
type mistakes struct {
	settings     []setting.Setting
	given, found map[string]string
	flagged      map[string]bool // holds the settings that were given as flags
}

func (m *mistakes) add(name, problem string) {
	if _, ok := m.found[prefix+name]; !ok {
		m.found[prefix+name] = problem
	}
}

var urlPassword = regexp.MustCompile(`(?s)^([^/@]*//)?.*@`)

func hidePassword(url string) string { return urlPassword.ReplaceAllString(url, "${1}"+hidden+"@") }

func (m *mistakes) err() error {
	var lines []error
	for _, s := range m.settings {
		problem, ok := m.found[s.Name]
		if !ok {
			continue
		}
		value, given := m.given[s.Name]
		// Whoever uses flags is told of a missing setting by its flag.
		name, separator := s.Name, "="
		if m.flagged[s.Name] || !given && len(m.flagged) > 0 && !setting.Is[Secret](s) {
			name = s.Flag()
			separator = " "
		}
		subject := name + " is not set"
		if given {
			switch s.Value.Type() {
			case reflect.TypeFor[Secret](), reflect.TypeFor[RedisURL]():
				value = hidden
			case reflect.TypeFor[Upstreams]():
				value = hidePassword(value)
			}
			subject = fmt.Sprintf("%s%s%q", name, separator, value)
		}
		problem = setting.AsGiven(problem, func(variable string) bool { return m.flagged[variable] })
		lines = append(lines, fmt.Errorf("%s: %s; for example %s%s%s", subject, problem, name, separator, s.Tag.Get("example")))
	}
	return errors.Join(lines...)
}
