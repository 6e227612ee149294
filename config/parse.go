package config

import (
	"errors"
	"net"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/caarlos0/env/v11"
	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/internal/setting"
)

// parse fills in the settings that are valid by themselves, and notes the mistakes in the
// others. An entry --flag=value, which package cmdline adds, wins over the flag's variable.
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
		value = unquoted(s, strings.TrimSpace(value))
		if value == "" {
			continue
		}
		m.given[s.Name] = value
		if _, takesShare := s.Tag.Lookup("percentage"); takesShare && strings.HasSuffix(value, "%") {
			continue // finishSizes knows what it is a percentage of.
		}
		value = respell(s, value)
		if problem := check(s, value); problem != "" {
			m.found[s.Name] = problem
		} else {
			valid[s.Name] = value
		}
	}
	if err := env.ParseWithOptions(target, env.Options{Prefix: prefix, Environment: valid}); err != nil {
		panic(err) // Each value has just been parsed by itself, so only a wrong tag leads here.
	}
	return m
}

// check parses one value by itself, because env's errors name Go fields rather
// than variables.
func check(s setting.Setting, value string) (problem string) {
	if choices := strings.Fields(s.Tag.Get("oneOf")); len(choices) > 0 && !slices.Contains(choices, value) {
		return "must be one of " + strings.Join(choices, ", ")
	}
	probe := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "V", Type: s.Value.Type(), Tag: `env:"V"`}}))
	err := env.ParseWithOptions(probe.Interface(), env.Options{Environment: map[string]string{"V": value}})
	_, positive := s.Tag.Lookup("positive")
	parseErr, failed := errors.AsType[env.ParseError](err)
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

var digits = regexp.MustCompile(`^\d+$`)

// respell turns the other ways to write a value into the one that its type reads.
func respell(s setting.Setting, value string) string {
	on, isSwitch := setting.ParseSwitch(value)
	off := s.Tag.Get("off")
	switch {
	case isSwitch && setting.Is[bool](s):
		return strconv.FormatBool(on)
	case off != "" && (isSwitch && !on || strings.EqualFold(value, "none")):
		return off
	case setting.Is[Address](s) && digits.MatchString(value):
		// A bare port keeps the default's host, so that the admin port stays on loopback.
		host, _, _ := net.SplitHostPort(s.Tag.Get("envDefault"))
		return net.JoinHostPort(host, value)
	case setting.Is[zerolog.Level](s) && strings.EqualFold(value, "warning"):
		return "warn"
	case s.Tag.Get("oneOf") != "":
		return strings.ToLower(value)
	}
	return value
}

// unquoted removes the quotes that docker --env-file leaves around a value, or around the
// items of a list. They may be meant in a secret, and are in the name of a file that exists.
func unquoted(s setting.Setting, value string) string {
	one := func(text string) string {
		if setting.Is[Secret](s) || (s.NamesFile() || s.NamesDirectory()) && exists(text) {
			return text
		}
		return setting.Unquote(text)
	}
	if !s.IsList() || setting.Unquote(value) != value {
		return one(value)
	}
	items := strings.Split(value, ",")
	for i, item := range items {
		item = strings.TrimSpace(item)
		if setting.Unquote(item) != item {
			items[i] = one(item)
		}
	}
	return strings.Join(items, ",")
}
