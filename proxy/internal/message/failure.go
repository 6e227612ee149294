package message

import (
	"errors"
	"net/http"
	"os"
)

// These are the reasons for a missing response that callers tell apart from an
// upstream that cannot be reached.
var (
	ErrTimeout    = errors.New("the upstream did not answer in time")
	ErrOverloaded = errors.New("too many requests are waiting for the upstream")
	ErrClientBody = errors.New("the request's body broke off")
	// ErrUnwanted means that a request was dropped unsent; see Request.Wanted.
	ErrUnwanted = errors.New("nobody waits for the response any more")
	// ErrLeaderOnly comes with a failure that concerns only the request that was sent. Those
	// that waited for its response try again.
	ErrLeaderOnly = errors.New("the request has ended without a response")
	// ErrUnanswered marks a failure after which the upstream may have received the request.
	ErrUnanswered = errors.New("the request was sent")
)

// BodyFailure returns the answer to a request whose body could not be read.
func BodyFailure(err error) (status int, cause string) {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return http.StatusRequestTimeout, "the request's body did not arrive in time"
	}
	return http.StatusBadRequest, "the request's body is malformed or broke off"
}
