package rfc9111

import (
	"net/http"
	"strings"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

const rfc850 = "Monday, 02-Jan-06 15:04:05 GMT"

// dateOf returns a response's Date, or the time when it was received if it has no valid
// one (RFC 9110 section 6.6.1).
func dateOf(h message.Header, received time.Time) time.Time {
	if date, ok := parseDate(h.Get("Date"), received); ok {
		return date
	}
	return received
}

// parseDate reads an HTTP-date in any of its three forms (RFC 9110 section
// 5.6.7). Case is ignored, as RFC 9111 section 4.2 asks; nothing else is
// forgiven. now settles the century of a two-digit year.
func parseDate(s string, now time.Time) (time.Time, bool) {
	if n := len(s) - len("GMT"); n > 0 && strings.EqualFold(s[n:], "GMT") && s[n:] != "GMT" {
		s = s[:n] + "GMT"
	}
	// time.Parse accepts short hours, runs of spaces and fractions of a second;
	// the fixed width of what follows the weekday rules them out.
	weekday, rest, _ := strings.Cut(s, " ")
	var layout string
	switch {
	case len(rest) == len("02 Jan 2006 15:04:05 GMT") && len(weekday) == len("Mon,"):
		layout = http.TimeFormat
	case len(rest) == len("02-Jan-06 15:04:05 GMT"):
		layout = rfc850
	case len(rest) == len("Jan _2 15:04:05 2006"):
		layout = time.ANSIC
	default:
		return time.Time{}, false
	}
	if colon := strings.IndexByte(s, ':'); colon < 2 || s[colon-2] == ' ' {
		return time.Time{}, false
	}
	t, err := time.Parse(layout, s)
	if err != nil {
		return time.Time{}, false
	}
	if layout == rfc850 {
		latest := now.Year() + 50
		t = t.AddDate(latest-(latest-t.Year()%100)%100-t.Year(), 0, 0)
	}
	return t, true
}
