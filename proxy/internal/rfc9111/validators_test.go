package rfc9111

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/larder-cache/larder/proxy/internal/message"
)

var stored = header(`ETag: "a"|Last-Modified: ` + at(-time.Hour) + "|Date: " + at(0))

func TestDate(t *testing.T) {
	for text, year := range map[string]int{ // zero: invalid
		"Sun, 06 Nov 1994 08:49:37 GMT": 1994, "SUN, 06 NOV 1994 08:49:37 gmt": 1994, "Sun Nov  6 08:49:37 1994": 1994,
		"Sunday, 06-Nov-94 08:49:37 GMT": 1994, "Friday, 06-Nov-71 08:49:37 GMT": 2071, "Thursday, 06-Nov-75 08:49:37 GMT": 1975,
		"": 0, "0": 0, "Sun, 06 Nov 1994 08:49:37 UTC": 0, "Sun, 06 Nov 94 08:49:37 GMT": 0, "Sun 06 Nov 1994 08:49:37 GMT": 0,
		"Sun, 06 Nov 1994  8:49:37 GMT": 0, "Sun, 06-Nov-1994 08:49:37 GMT": 0, "Sun, 31 Nov 1994 08:49:37 GMT": 0,
		"Sun, 06 Nov 1994 08:49:37.5 GMT": 0,
	} {
		if got, ok := parseDate(text, now); ok != (year != 0) || ok && !got.Equal(time.Date(year, 11, 6, 8, 49, 37, 0, time.UTC)) {
			t.Errorf("%q: got %v, %v", text, got, ok)
		}
	}
}

func TestPrecondition(t *testing.T) {
	before, same := at(-2*time.Hour), at(-time.Hour)
	for lines, want := range map[string]int{
		"": 0, `If-None-Match: "b", W/"a"`: 304, "If-None-Match: *": 304, `If-None-Match: "b"`: 0,
		"If-Modified-Since: " + same: 304, "If-Modified-Since: " + before: 0, "If-Modified-Since: soon": 0,
		`If-None-Match: "b"|If-Modified-Since: ` + same: 0,
		`If-Match: "a"`: 0, "If-Match: *": 0, `If-Match: W/"a"`: 412, `If-Match: "b"|If-None-Match: "a"`: 412,
		"If-Unmodified-Since: " + same: 0, "If-Unmodified-Since: " + before: 412,
		`If-Match: "a"|If-Unmodified-Since: ` + before: 0,
	} {
		request := header(lines)
		if got := Precondition(request, stored, now); got != want || lines != "" && !IsCondition(request[0]) {
			t.Errorf("%q: got %d, want %d", lines, got, want)
		}
	}
}

func TestRefresh(t *testing.T) {
	old := header(`ETag: "a"|A: 1|A: 2|B: 1|Content-Encoding: gzip|Vary: X`)
	for fresh, want := range map[string]string{
		`a: 3|C: 1|Content-Encoding: br|ETag: W/"a"`: `ETag: "a"|B: 1|Content-Encoding: gzip|Vary: X|a: 3|C: 1`,
		"Vary: Y":   `ETag: "a"|A: 1|A: 2|B: 1|Content-Encoding: gzip|Vary: Y|Vary: X`,
		`ETag: "b"`: "",
	} {
		if got, ok := Refresh(old, header(fresh)); ok != (want != "") || !slices.Equal(got, header(want)) {
			t.Errorf("%s: got %v, %v", fresh, got, ok)
		}
	}
	if got := Validators(stored); !slices.Equal(got, header(`If-None-Match: "a"|If-Modified-Since: `+at(-time.Hour))) {
		t.Errorf("Validators = %v", got)
	}
}

func TestRange(t *testing.T) {
	const whole, none = "200 {0 10}", "416 {0 0}"
	for value, want := range map[string]string{
		"bytes=0-0": "206 {0 1}", "Bytes=2-": "206 {2 8}", "bytes=-3": "206 {7 3}", "bytes=-30": "206 {0 10}",
		"bytes=9-99999999999999999999": "206 {9 1}", "bytes=10-": none, "bytes=-0": none,
		"bytes=3-2": whole, "bytes=-": whole, "bytes=a-b": whole, "items=0-1": whole, "bytes=0-1,4-5": whole,
		`bytes=0-0|If-Range: "a"`: "206 {0 1}", `bytes=0-0|If-Range: W/"a"`: whole, `bytes=10-|If-Range: "b"`: whole,
		"bytes=0-0|If-Range: " + at(-time.Hour): "206 {0 1}", "bytes=0-0|If-Range: " + at(0): whole,
	} {
		if got := fmt.Sprint(Range(header("Range: "+value), stored, 10, now)); got != want {
			t.Errorf("%s: got %s, want %s", value, got, want)
		}
	}
	weak := header("Last-Modified: " + at(0) + "|Date: " + at(0))
	if status, _ := Range(header("Range: bytes=0-0|If-Range: "+at(0)), weak, 10, now); status != 200 {
		t.Errorf("a date in the second of the response gave %d", status)
	}
}

func FuzzDate(f *testing.F) {
	for _, seed := range []string{"Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 gmt", "Sun Nov  6 08:49:37 1994"} {
		f.Add(seed, int32(1e9))
	}
	f.Fuzz(func(t *testing.T, text string, offset int32) {
		if got, ok := parseDate(text, now); ok {
			const noCentury = "06-01-02 15:04:05.9"
			if std, err := http.ParseTime(strings.ToUpper(text)); err != nil || std.Format(noCentury) != got.Format(noCentury) {
				t.Errorf("%q is %v; net/http has %v, %v", text, got, std, err)
			}
		}
		want := now.Add(time.Duration(offset/2) * sec) // within 50 years
		for _, layout := range []string{http.TimeFormat, rfc850, time.ANSIC} {
			if got, ok := parseDate(want.Format(layout), now); !ok || !got.Equal(want) {
				t.Errorf("%q reads back as %v, %v", want.Format(layout), got, ok)
			}
		}
	})
}

func FuzzRange(f *testing.F) {
	for _, seed := range []string{"0-4", "-3", "7-", "10-", "1-2,4-5", ", 1-99999999999999999999"} {
		f.Add(seed, uint8(10))
	}
	f.Fuzz(func(t *testing.T, spec string, length uint8) {
		size := int64(length)
		status, part := Range(message.Header{{Name: "Range", Value: "bytes=" + spec}}, nil, size, now)
		req := httptest.NewRequest(http.MethodGet, "/", nil)
		req.Header.Set("Range", "bytes="+spec)
		std := httptest.NewRecorder()
		http.ServeContent(std, req, "", now, bytes.NewReader(make([]byte, size)))
		sent := fmt.Sprintf("bytes %d-%d/%d", part.Start, part.Start+part.Length-1, size)
		switch {
		case status == 200 && part == Span{0, size}:
		case status == 416 && (std.Code == 416 || std.Body.Len() == 0): // net/http sends -0 as an empty part
		case status == 206 && part.Start >= 0 && part.Length > 0 && part.Start+part.Length <= size &&
			(std.Code == 416 && len(spec) > 18 || std.Header().Get("Content-Range") == sent): // it refuses what overflows
		default:
			t.Errorf("got %d %v; net/http has %d %s", status, part, std.Code, std.Header().Get("Content-Range"))
		}
	})
}
