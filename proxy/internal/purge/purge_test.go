package purge

import (
	"fmt"
	"regexp"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

const pageKey = "https://inner:8080/caf%c3%a9/a%2Fb?q=x+y\nx-forwarded-host=Shop.example"

func pageSubject() *Subject {
	head := message.NewHead(&message.Response{Status: 200, Header: message.Header{{Name: "Content-Type", Value: "text/html"}}})
	return new(Response(pageKey, "news\nitem-1\n", head))
}

func of(selectors ...Selector) Purge { return Purge{Selectors: selectors}.Prepared() }

func TestWhatASelectorCovers(t *testing.T) {
	re := regexp.MustCompile
	for _, tc := range []struct {
		Selector
		page, byKey bool
	}{
		{Selector{}, true, true},
		{Selector{Target: "/café/a%2fb?q=x y"}, true, true},
		{Selector{Target: "/café/a/b?q=x y"}, false, false},
		{Selector{Prefix: "/caf%C3%A9/", Host: "INNER"}, true, true},
		{Selector{Host: "inner:8081"}, false, false},
		{Selector{Host: "shop.example:443"}, true, true},
		{Selector{Tag: "item-1"}, true, false},
		{Selector{Tag: "item"}, false, false},
		{Selector{Tag: "news", Host: "other"}, false, false},
		{Selector{TagsPattern: re("^news,item-1$"), TypePattern: re("html"), HostPattern: re(`^shop\.`)}, true, false},
		{Selector{TypePattern: re("json")}, false, false},
		{Selector{TargetPattern: re("^/shop")}, false, false},
	} {
		p := of(tc.Selector)
		if page, byKey := p.Covers(pageSubject()), p.Covers(new(ByKey(pageKey))); page != tc.page || byKey != tc.byKey {
			t.Errorf("%+v covers the page: %v, and its key alone: %v", tc.Selector, page, byKey)
		}
	}
}

func asGiven(host, target string) []Selector { return []Selector{{Host: host, Target: target}} }

func describe(p Purge) (text string) {
	for _, sel := range p.Selectors {
		text += fmt.Sprintf("[%s|%s|%s]", sel.Host, sel.Target, sel.Tag)
	}
	if p.Soft {
		text += " soft"
	}
	return text
}

func TestInvalidation(t *testing.T) {
	response := func(status int, fields string) *message.Response {
		header, _ := message.ParseHeader(fields)
		return &message.Response{Status: status, Header: header}
	}
	for _, tc := range []struct {
		host      string
		res       *message.Response
		selectURL URLSelectors
		want      string
	}{
		{"a", response(303, "Location: ../c?d\nContent-Location: http://b/e"), asGiven, "[a|/a/b|][a|/c?d|]"},
		{"a", response(422, `Cache-Group-Invalidation: "g"`), asGiven, "[a||g]"},
		{"a", response(200, "Location: /c"), nil, ""},
		{"a", nil, asGiven, "[a|/a/b|] soft"},
		{"", response(200, ""), asGiven, ""},
	} {
		if got := describe(Invalidation(&message.Request{Method: "POST", Host: tc.host, Target: "/a/b"}, tc.res, tc.selectURL)); got != tc.want {
			t.Errorf("%+v gives %q, want %q", tc.res, got, tc.want)
		}
	}
}
