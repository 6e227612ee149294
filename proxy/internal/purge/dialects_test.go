package purge

import (
	"strings"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// translate takes a request as "METHOD HOST TARGET" and a line for each field.
func translate(t *testing.T, request string) (Purge, error) {
	t.Helper()
	line, fields, _ := strings.Cut(request, "\n")
	header, err := message.ParseHeader(fields)
	if err != nil {
		t.Fatal(err)
	}
	words := strings.Fields(line)
	r := PluginRequest{Method: words[0], Host: words[1], Target: words[2], Header: header.Joined}
	for _, f := range header {
		r.Fields = append(r.Fields, f.Name)
	}
	r.Caches = func(host string) bool { return host == "cached.test" }
	return r.Translate(asGiven)
}

const (
	ban     = "BAN larder /\n"
	fosBan  = ban + "X-Host: .*\nX-Url: .*\nX-Content-Type: .*\n"
	magento = "PURGE larder /\nX-Magento-Tags-Pattern: "
)

func TestWhatPluginsMean(t *testing.T) {
	for request, want := range map[string]string{
		ban + `ApiPlatform-Ban-Regex: (^|\,)/foo($|\,)`:                      "tag=/foo",
		ban + `ApiPlatform-Ban-Regex: ((^|\,)/foo($|\,))|((^|\,)/bar($|\,))`: "tag=/foo; tag=/bar",
		ban + `ApiPlatform-Ban-Regex: (/books/1|/books/2|/my\-books)($|\,)`:  "tag=/books/1; tag=/books/2; tag=/my-books",

		ban + "Cache-Tags: node:1|config:system.site":      "tag=node:1; tag=config:system.site; tag=node:1|config:system.site",
		ban + "Purge-Cache-Tags: a,b\tc":                   "tag=a; tag=b; tag=c",
		ban + "X-Cache-Tags: node:1 node_list":             "tag=node:1; tag=node_list",
		ban + "Cache-Tags: a+b c":                          "tags~a+b[ ,]c; tag=a+b; tag=c",
		ban + `Cache-Tags: (^|\s)node:1(\s|$)`:             "tag=node:1",
		ban + "Cache-Tags: .*":                             "all",
		"BAN 10.0.0.1 /tags\nCache-Tags: node:1 node_list": "tag=node:1; tag=node_list",
		"BAN site /news/*":                                 "host=site prefix=/news/",
		"BAN a.test /*/a.b":                                `host=a.test url~^/.*/a\.b(\?|$)`,
		"BAN a.test /.*":                                   "host=a.test",
		"BAN default /.*":                                  "all",
		"URIBAN a.test /a.jpg?itok=x":                      "host=a.test url=/a.jpg?itok=x",
		"URIBAN varnish:8080 /a.jpg":                       "url=/a.jpg",

		ban + "Varnish-Ban-TYPO3-Pid: 12\nVarnish-Ban-TYPO3-Sitename: s": "tag=pageId_12",
		ban + "xkey-purge: tt_content_5\nVarnish-Ban-TYPO3-Sitename: s":  "tag=tt_content_5",
		ban + "Varnish-Ban-All: 1":                                       "all",
		"PURGE larder /page\nX-Host: a.test\nX-Url: /page":               "host=a.test url=/page",
		"PURGE a /\nX-Url: /":                                            "host=a url=/",
		"PURGE a /c++\nX-Url: /c++":                                      "host=a url=/c++",
		"PURGE a /\nX-Url: ^/en":                                         "host=a url~^/en; host=a url=/",
		ban + "X-Url: https://a.test/news/*":                             "host=a.test prefix=/news/",
		ban + "Cache-Tags: node:1 price$usd":                             "tags~(?-m:node:1[ ,]price$usd); tag=node:1; tag=price$usd",
		"BAN cached.test /":                                              "host=cached.test",
		ban + "X-Url: https://a.test/page":                               "host=a.test url=/page",

		ban + "x-shopware-invalidates: a10":                    "tag=a10",
		"BAN a.test /\nUser-Agent: PHP\nX-Datadog-Tags: a=b":   "all",
		"BAN cache.internal:8080 /page?a":                      "url=/page?a; url~/page?a",
		"PURGE [::1]:8080 /page":                               "url=/page",
		"PURGE a /\nX-Invalidate-Token: t\nX-Acquia-Purge: id": "host=a url=/",

		"PURGE a /.*":                            "host=a",
		"PURGE a /blog/.*":                       "host=a prefix=/blog/; host=a url~^/blog/.*$",
		"PURGE a /.*\nX-Purge-Method: default":   "host=a url=/.*",
		"PURGE a /c++/.*\nX-Purge-Method: regex": "host=a prefix=/c++/",
		"PURGE a /Jam_(food)?q=.*&a[]=1":         "host=a url=/Jam_(food)?q=.*&a[]=1",
		"PURGE a /\nX-Cache-Tags-Pattern: p-1":   "tag=p-1",

		magento + "((^|,)p_1(,|$))|((^|,)p_2(,|$))": "tag=p_1; tag=p_2",
		magento + "((^|,)a(,|$))|((^|,)b.c(,|$))":   `tag=a; tags~(?-ms:((\A|,)b.c(,|$)))`,
		magento + ",a,|,b,":                         "tag=a; tag=b",
		magento + "$))|((^|,)a(,|$))|((^":           "tag=a",
		magento + ",)a(,|$))|((^|,)b(,":             "tag=a; tag=b",
		magento + "cat_p":                           "tags~cat_p",
		magento + "_1(,|$)":                         "tags~_1(,|$)",
		magento + "^a$":                             "tags~^a$",

		fosBan + `X-Cache-Tags: (a\-1|b)(,.+)?$`:      "tag=a-1; tag=b",
		fosBan + `X-Cache-Tags: (a|ab)(,|$)`:          "tag=a; tag=ab",
		fosBan + `X-Cache-Tags: (^|,)(New York)(,|$)`: "tag=New York; tag=New tags~(^|,)(York)(,|$)",
		fosBan + `X-Cache-Tags: (^|,)post-`:           "tags~(^|,)post-",
		fosBan + "X-Site: token":                      "all",
		ban + "X-Url: ^/a\nX-Cache-Tags: (b)(,|$)":    "tag=b url~^/a",
		"PURGETAGS larder /\nX-Cache-Tags: a,b":       "tag=a; tag=b",
		"PURGE larder /\nClear-Cache: true":           "all",
	} {
		p, err := translate(t, request)
		if got := strings.Join(Describe(p), "; "); err != nil || got != want {
			t.Errorf("%q gives %q, %v; want %q", request, got, err, want)
		}
	}
}

func TestWhatCannotBeInterpretedIsRefused(t *testing.T) {
	for request, cause := range map[string]string{
		ban + "X-Article: 7":                    "X-Article",
		ban + "Content-Tags: a":                 "Content-Tags",
		fosBan + "My-Labels: (a)(,|$)":          "My-Labels",
		"PURGE a /\nX-Drupal-Cache-Tags: a":     "X-Drupal-Cache-Tags",
		"BAN a /tags\nX-Tag: 32f5":              "X-Tag",
		"BAN a /site\nX-Acquia-Purge: id":       "X-Acquia-Purge",
		"BAN a /tags":                           "takes its tags in",
		"PURGETAGS a /":                         "takes its tags in",
		ban + "Varnish-Ban-TYPO3-Sitename: s":   "takes a page",
		ban + "Varnish-Ban-All: 0":              "names nothing",
		ban + "Cache-Tags: |":                   "names nothing",
		ban + `ApiPlatform-Ban-Regex: ()($|\,)`: "names nothing",
		fosBan + "X-Cache-Tags:":                "names nothing",
		magento + strings.Repeat("[^,] ", 33):   "more than 32 classes",
		ban + "X-Url:":                          "is empty",
		ban + "xkey: a\nCache-Tags: (":          "missing closing",
		"PURGE a /\nX-Purge-Method: tags":       "X-Purge-Method",
		"PURGE a /(?!admin)/.*":                 "the path",
	} {
		if p, err := translate(t, request); err == nil || !strings.Contains(err.Error(), cause) || len(p.Selectors) > 0 {
			t.Errorf("%q gives %q, %v; want an error with %q", request, Describe(p), err, cause)
		}
	}
}
