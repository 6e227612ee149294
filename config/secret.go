package config

import (
	"regexp"
	"strings"
)

// Secret is a value that is never shown.
type Secret string

const hidden = "(hidden)"

func (s Secret) String() string {
	if s == "" {
		return ""
	}
	return hidden
}

// readFrom takes the secret of the named setting from the file at path, if that is not
// empty. Problems go to the setting that gave the path, whose name ends in _FILE.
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

var urlPassword = regexp.MustCompile(`(?s)^([^/@]*//)?.*@`)

// hidePassword hides all that may be credentials in a URL, even in a malformed one.
func hidePassword(url string) string { return urlPassword.ReplaceAllString(url, "${1}"+hidden+"@") }
