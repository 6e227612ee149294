package esi

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func show(include *Include) string {
	return fmt.Sprintf("{%s|%s|%v}", include.Src, include.Alt, include.Optional)
}

// scanned returns a document's text, with its includes in braces.
func scanned(source io.Reader, buffer int) (string, error) {
	var out strings.Builder
	for s := NewScanner(source, make([]byte, buffer)); ; {
		token, err := s.Next()
		if err != nil {
			return out.String(), err
		}
		out.Write(token.Text)
		if token.Include != nil {
			out.WriteString(show(token.Include))
		}
	}
}

// parsed is scanned by way of a Template.
func parsed(document string) string {
	template := Parse(strings.NewReader(document), int64(len(document)))
	if template == nil {
		return document
	}
	var out strings.Builder
	for _, part := range template.Parts {
		out.WriteString(document[part.Text.Start:][:part.Text.Length])
		if part.Include != nil {
			out.WriteString(show(part.Include))
		}
	}
	return out.String()
}

var documents = map[string]string{
	`a<esi:include src="/x"/>b`:                                         "a{/x||false}b",
	"<esi:include\n\tsrc = '/x?a=>' alt=\"/y\" onerror=\"continue\" />": "{/x?a=>|/y|true}",
	`<esi:include async src=/x onerror="fail"></esi:include>`:           "{/x||false}",
	`<esi:include src="/x?a&amp;b&copy=1&amp;lt;"/>`:                    "{/x?a&b&copy=1&lt;||false}",
	`<esi:include/>`: "{||false}",
	`a<esi:remove><esi:include src="/x"/></esi:remove>b<esi:remove/>c`: "abc",
	"a<esi:remove>b</esi:remove\n>c":                                   "ac",
	`a<esi:comment text="b > c"/>d`:                                    "ad",
	`<!--esi <p>-<esi:include src="/x"/></p> --> <!-- kept -->`:        " <p>-{/x||false}</p>  <!-- kept -->",
	`<!--esi<b>--->`: "<b>-",

	`<!--esidebar--> <esi:vars>$(A)</esi:vars> <esi:includes/> a < b -->`: `<!--esidebar--> <esi:vars>$(A)</esi:vars> <esi:includes/> a < b -->`,
	`<esi:include <esi:include src="/x"/>`:                                `<esi:include {/x||false}`,
	`<esi:include src="/x`:                                                `<esi:include src="/x`,
	"<":                                                                   "<",
	"":                                                                    "",
}

func TestMarkup(t *testing.T) {
	for document, want := range documents {
		if got := parsed(document); got != want {
			t.Errorf("%s\n got %s\nwant %s", document, got, want)
		}
	}
}

func TestATagThatDoesNotFitIsText(t *testing.T) {
	long := `<esi:include src="/` + strings.Repeat("x", 100) + `"/>`
	if got, _ := scanned(strings.NewReader(long+`<esi:include src="/y"/>`), 64); got != long+"{/y||false}" {
		t.Errorf("got %s", got)
	}
}

func TestADocumentThatBreaksOffShowsNoHalfTag(t *testing.T) {
	got, err := scanned(io.MultiReader(strings.NewReader(`a<esi:include src="/secret`), iotest.ErrReader(io.ErrUnexpectedEOF)), 64)
	if got != "a" || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAnUnclosedRemoveIsAnError(t *testing.T) {
	for _, document := range []string{"a<esi:remove>", "a<esi:remove>the rest</esi:remov"} {
		if template := Parse(strings.NewReader(document), int64(len(document))); !errors.Is(template.Err, ErrUnclosed) {
			t.Errorf("%s: %+v", document, template)
		}
	}
}

func TestADocumentWithoutMarkupHasNoTemplate(t *testing.T) {
	if template := Parse(strings.NewReader("<p>a</p><esi:vars/>"), 19); template != nil {
		t.Errorf("got %+v", template)
	}
}

func FuzzScanner(f *testing.F) {
	for document := range documents {
		f.Add(document)
	}
	f.Fuzz(func(t *testing.T, document string) {
		for _, buffer := range []int{32, 32 << 10} {
			whole, err := scanned(iotest.DataErrReader(strings.NewReader(document)), buffer)
			bytewise, _ := scanned(iotest.OneByteReader(strings.NewReader(document)), buffer)
			if !errors.Is(err, io.EOF) && !errors.Is(err, ErrUnclosed) || whole != bytewise {
				t.Fatalf("whole: %q, %v\nbytewise: %q", whole, err, bytewise)
			}
			if !strings.Contains(document, "esi") && whole != document {
				t.Fatalf("text became %q", whole)
			}
			if buffer > len(document) && errors.Is(err, io.EOF) && parsed(document) != whole {
				t.Fatalf("parsed: %q\nscanned: %q", parsed(document), whole)
			}
		}
	})
}
