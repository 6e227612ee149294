package config

import (
	"errors"
	"fmt"

	"github.com/larder-cache/larder/internal/setting"
)

// mistakes collects at most one problem for each setting. The keys of its maps are the
// full names of variables.
type mistakes struct {
	settings []setting.Setting
	given    map[string]string // holds the values that are not empty
	found    map[string]string // holds the problems
	flagged  map[string]bool   // holds the settings that were given as flags
}

// add notes a problem, unless the setting has one already. The name has no prefix.
func (m *mistakes) add(name, problem string) {
	if _, ok := m.found[prefix+name]; !ok {
		m.found[prefix+name] = problem
	}
}

// err returns a line for each problem, which names the setting as it was given and shows no secret.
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
			switch {
			case setting.Is[Secret](s), setting.Is[RedisURL](s):
				value = hidden
			case setting.Is[Upstreams](s):
				value = hidePassword(value)
			}
			subject = fmt.Sprintf("%s%s%q", name, separator, value)
		}
		problem = setting.AsGiven(problem, func(variable string) bool { return m.flagged[variable] })
		if example := s.Tag.Get("example"); respell(s, value) != example {
			problem += "; for example " + name + separator + example
		}
		lines = append(lines, errors.New(subject+": "+problem))
	}
	return errors.Join(lines...)
}
