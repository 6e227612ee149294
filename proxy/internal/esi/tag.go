package esi

import "strings"

// Include is an <esi:include>.
type Include struct {
	Src, Alt string
	Optional bool // onerror="continue": the page leaves it out if Src and Alt both fail
}

// tagLength finds the end of the tag that b starts with. Stopping at the next < keeps
// the work linear where tags are left open.
func tagLength(b []byte) int {
	var quote byte
	for i, c := range b {
		switch {
		case quote != 0:
			if c == quote {
				quote = 0
			}
		case c == '"' || c == '\'':
			quote = c
		case c == '>':
			return i + 1
		case c == '<' && i > 0:
			return notMarkup
		}
	}
	return incomplete
}

// tag is a tag of the ESI namespace.
type tag struct {
	name, attributes string
	closing          bool // as in </esi:include>
	empty            bool // as in <esi:include/>
}

const spaces = " \t\r\n"

func isSpace(c byte) bool { return strings.IndexByte(spaces, c) >= 0 }

func parseTag(text string) (t tag) {
	text, t.closing = strings.CutPrefix(strings.TrimSuffix(text, ">"), elementEnd)
	text, t.empty = strings.CutSuffix(strings.TrimPrefix(text, elementStart), "/")
	end := strings.IndexAny(text+" ", spaces)
	t.name, t.attributes = text[:end], text[end:]
	return t
}

// entities are XML's own. HTML's would spoil a URL whose & is not escaped, as in ?a&copy=1.
var entities = strings.NewReplacer("&amp;", "&", "&#38;", "&", "&lt;", "<", "&gt;", ">", "&quot;", `"`, "&apos;", "'", "&#39;", "'", "&#039;", "'")

func (t *tag) include() *Include {
	include := &Include{}
	for rest := t.attributes; rest != ""; {
		var name, value string
		name, value, rest = cutAttribute(rest)
		switch name {
		case "src":
			include.Src = entities.Replace(value)
		case "alt":
			include.Alt = entities.Replace(value)
		case "onerror":
			include.Optional = value == "continue"
		}
	}
	return include
}

func cutAttribute(s string) (name, value, rest string) {
	name, s, _ = strings.Cut(s, "=")
	name = strings.TrimRight(name, spaces)
	name = name[strings.LastIndexAny(name, spaces)+1:] // Skip any attribute without a value.
	s = strings.TrimLeft(s, spaces)
	if s != "" && (s[0] == '"' || s[0] == '\'') {
		value, rest, _ = strings.Cut(s[1:], s[:1])
		return name, value, rest
	}
	end := strings.IndexAny(s+" ", spaces)
	return name, s[:end], s[end:]
}
