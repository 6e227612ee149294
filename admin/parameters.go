package admin

import (
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"
)

// queryParameters reads the query of a request, as parameters does.
func queryParameters(c *fasthttp.RequestCtx, known ...string) (url.Values, error) {
	return parameters(string(c.URI().QueryString()), known...)
}

// parameters reads a query or a form. An unknown name is refused rather than
// ignored: it is a typing mistake, or the tail of a URL that was not encoded.
func parameters(encoded string, known ...string) (url.Values, error) {
	values, err := url.ParseQuery(strings.ReplaceAll(encoded, ";", "%3B"))
	if err != nil {
		return nil, fmt.Errorf("the parameters are malformed: %w", err)
	}
	return values, onlyKnown(values, known)
}

func onlyKnown(values url.Values, known []string) error {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(known, name) {
			return fmt.Errorf("unknown parameter %.40q: this route takes %s; a URL with & in it must be encoded, as curl's --data-urlencode does",
				name, strings.Join(known, ", "))
		}
	}
	return nil
}
