package route

import (
	"iter"
	"path"
	"strings"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// isPlain reports whether every application reads a path as it is.
func isPlain(sent string) bool {
	return !strings.ContainsAny(sent, `%\;`) && !strings.Contains(sent, "/.") && !strings.Contains(sent, "//")
}

// readings yields the paths that an application might take a path for.
func readings(sent string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, reading := range [...]string{sent, message.Unescape(sent, message.AnyByte)} {
			reading = message.Unescape(reading, isText)
			if !yield(reading) || !yield(cleanPath(reading)) || !yield(cleanPath(withoutParameters(strings.ReplaceAll(reading, `\`, "/")))) {
				return
			}
		}
	}
}

// isText picks the bytes that a client has to escape, and that delimit nothing.
func isText(c byte) bool { return c == ' ' || c >= 0x80 }

// cleanPath resolves dot segments and merges slashes, keeping one at the end.
func cleanPath(p string) string {
	cleaned := path.Clean(p)
	if cleaned != "/" && (strings.HasSuffix(p, "/") || strings.HasSuffix(p, "/.") || strings.HasSuffix(p, "/..")) {
		cleaned += "/"
	}
	return cleaned
}

// withoutParameters drops what follows a semicolon in each segment, as servlet
// containers do.
func withoutParameters(p string) string {
	segments := strings.Split(p, "/")
	for i, segment := range segments {
		segments[i], _, _ = strings.Cut(segment, ";")
	}
	return strings.Join(segments, "/")
}
