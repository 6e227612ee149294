package store

import (
	"sync"
)

// plain is the Extra of an object that needs none.
var plain = &Extra{shared: true}

// commonExtras holds an Extra for each of the few variants by Accept-Encoding
// alone, which is what most responses that vary have.
var commonExtras = struct {
	sync.Mutex
	byVariant map[string]*Extra
}{byVariant: map[string]*Extra{}}

const (
	maxCommonExtras  = 256
	maxCommonVariant = 128
)

// Compact copies the head to the memory that the body is from, and replaces an Extra
// that says nothing particular by a shared one. It is the last change to an object
// before others see it.
func (o *Object) Compact() *Object {
	if memory := o.Body.Memory(); memory != nil && !o.ownsHead {
		o.Head, o.ownsHead = o.Head.CopyTo(memory.Alloc(o.Head.Size())), true
	}
	switch {
	case o.Tags != "" || len(o.Trailer) > 0 || o.Encoded != nil || o.Template != nil || o.Slices != nil || o.diskLength != 0 || o.shared:
	case o.Vary == "":
		o.shareExtra(plain)
	case o.Vary == "accept-encoding" && len(o.Variant) <= maxCommonVariant:
		commonExtras.Lock()
		defer commonExtras.Unlock()
		if known, ok := commonExtras.byVariant[o.Variant]; ok {
			o.shareExtra(known)
		} else if len(commonExtras.byVariant) < maxCommonExtras {
			o.shared, commonExtras.byVariant[o.Variant] = true, o.Extra
		}
	}
	return o
}

func (o *Object) shareExtra(common *Extra) {
	*o.Extra = Extra{}
	spareExtras.Put(o.Extra)
	o.Extra = common
}

var spareExtras = sync.Pool{New: func() any { return new(Extra) }}

// NewExtra returns an empty Extra for one object.
func NewExtra() *Extra { return spareExtras.Get().(*Extra) }
