package respond

import "github.com/larder-cache/larder/proxy/internal/message"

// Reply is what one client is to be sent: either Head and Content, or Response. Its text and
// bytes are lent, and Response is not the reader's to close.
type Reply struct {
	Head     message.Head
	Content  message.Content
	Response *message.Response
	Extra    message.Header // more fields

	bodiless bool // the request is a HEAD
}

// Client is where a reply goes. It is the part of listen.Client that sending needs.
type Client interface {
	Send(head message.Head, extra message.Header, content message.Content) error
	Stream(res *message.Response, extra message.Header) (sent int64, err error)
}

// Delivery is what a client was sent.
type Delivery struct {
	Status int
	Bytes  int64 // of content
}

// SendTo sends the reply. A failure ends the client's connection or stream.
func (r *Reply) SendTo(client Client) Delivery {
	if r.Response != nil {
		sent, _ := client.Stream(r.Response, r.Extra)
		return Delivery{r.Response.Status, sent}
	}
	sent := Delivery{Status: r.Head.Status()}
	if client.Send(r.Head, r.Extra, r.Content) == nil && !r.bodiless {
		sent.Bytes = r.Content.Len()
	}
	return sent
}
