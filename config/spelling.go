package config

import (
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/rs/zerolog"

	"github.com/larder-cache/larder/internal/setting"
)

var digits = regexp.MustCompile(`^\d+$`)

// respell turns the other ways to write a value into the one that its type reads.
func respell(s setting.Setting, value string) string {
	switch {
	case setting.Is[bool](s):
		if on, ok := setting.ParseSwitch(value); ok {
			return strconv.FormatBool(on)
		}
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
		if item = strings.TrimSpace(item); setting.Unquote(item) != item {
			items[i] = one(item)
		}
	}
	return strings.Join(items, ",")
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// words splits the items at spaces. It is for lists whose items can have none.
func (l List) words() List {
	return l.splitWhere(func(string, []string) bool { return true })
}

// paths splits an item at spaces if it names no file, and one of its parts does.
func (l List) paths() List {
	return l.splitWhere(func(item string, parts []string) bool { return !exists(item) && slices.ContainsFunc(parts, exists) })
}

func (l List) splitWhere(several func(item string, parts []string) bool) List {
	split := l[:0:0] // A nil list stays nil, and an empty one empty.
	for _, item := range l {
		if parts := strings.Fields(item); len(parts) > 1 && several(item, parts) {
			split = append(split, parts...)
		} else {
			split = append(split, item)
		}
	}
	return split
}

// missingCommas warns of the items of rules that look like several. A path or the name of
// a cookie or a parameter may have a space, so those lists are not split at one.
func missingCommas(rules []Rule) (warnings []string) {
	for _, r := range rules {
		names := slices.Concat(r.BypassCookies, r.Key.DropQuery, r.Key.Cookies, r.Key.IgnoreCookies)
		if r.Key.KeepQuery != nil {
			names = append(names, *r.Key.KeepQuery...)
		}
		for _, c := range r.Conditions {
			for _, p := range c.AnyOf {
				names = append(names, p.Name)
			}
		}
		for _, path := range r.Match.Path {
			if strings.Contains(path, " /") || strings.Contains(path, " *.") {
				names = append(names, path)
			}
		}
		if i := slices.IndexFunc(names, func(name string) bool { return strings.Contains(name, " ") }); i >= 0 {
			warnings = append(warnings, fmt.Sprintf("%s takes %q as one item; separate several by commas", r.label(), names[i]))
		}
	}
	return warnings
}
