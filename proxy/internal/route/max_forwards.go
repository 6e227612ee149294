package route

import (
	"net/http"

	"github.com/larder-cache/larder/proxy/internal/message"
)

// MaxForwards returns how many more times a request may be forwarded. Only OPTIONS
// and TRACE are limited (RFC 9110 section 7.6.2), and only by a field that is one number.
func MaxForwards(req *message.Request) (hops int64, limited bool) {
	if req.Method != http.MethodOptions && req.Method != http.MethodTrace {
		return 0, false
	}
	return message.ParseDigits(req.Header.Joined("Max-Forwards"))
}
