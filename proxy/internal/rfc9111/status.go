package rfc9111

// AnswersCondition reports whether a status answers one request's validators
// or range, and so says nothing to any other request.
func AnswersCondition(status int) bool {
	return status == 206 || status == 304 || status == 412 || status == 416
}

// heuristicallyCacheable is the list of RFC 9110 section 15.1, less 206.
func heuristicallyCacheable(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

// ConcernsRequester reports whether an error is about who sent a request, or how,
// and so says nothing of whether a stored response is out of date.
func ConcernsRequester(status int, audience Audience) bool {
	return status == 401 || status == 407 || status == 429 || status == 403 && audience != Anonymous || blamesRequest(status)
}

// blamesRequest lists the errors that one client can provoke with bytes that
// are no part of the key.
func blamesRequest(status int) bool {
	switch status {
	case 400, 406, 408, 411, 413, 415, 417, 421, 431:
		return true
	}
	return false
}
