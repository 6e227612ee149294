package store

import (
	"sync"
	"unsafe"

	"github.com/larder-cache/larder/cachecore"
	"github.com/larder-cache/larder/proxy/internal/arena"
	"github.com/larder-cache/larder/proxy/internal/body"
	"github.com/larder-cache/larder/proxy/internal/store/index"
)

// Size is the memory that the object and its places in the index of tags take.
func (o *Object) Size() int64 {
	size := body.Allocated(int(unsafe.Sizeof(*o))) + arena.Size(o.Head.Size()) + o.Body.Size()
	if o.shared {
		return size
	}
	for _, n := range [...]int{int(unsafe.Sizeof(*o.Extra)), len(o.Vary), len(o.Variant), len(o.Alias), len(o.Tags)} {
		size += body.Allocated(n)
	}
	size += int64(o.Tags.Len()) * (index.PostingSize + index.TermSize)
	size += o.Template.Size()
	if o.Slices != nil {
		size += slicesOverhead
	}
	for _, f := range o.Trailer {
		size += body.Allocated(len(f.Name) + len(f.Value) + int(unsafe.Sizeof(f)))
	}
	for _, e := range o.Encoded {
		size += int64(unsafe.Sizeof(e))
		if e.Form != nil {
			size += e.Form.Size()
		}
	}
	return size
}

// Cost is what the object would cost the budget if no other had its target.
func (o *Object) Cost() int64 {
	return o.Size() + body.Allocated(len(o.Key)) + cachecore.EntryOverhead + bucketSize + orderSize + index.TermSize
}

// charge is what the object costs the budget while it is stored. The caller holds Store.mu.
func (o *Object) charge() int64 { return o.Cost() - index.TermSize + o.targetSize() }

// targetSize is the memory that the object's places in the index of targets take.
func (o *Object) targetSize() int64 {
	if !o.target.InCrowd() {
		return index.TermSize
	}
	var room [4]string
	subject := o.Subject()
	hosts := len(subject.Hosts(room[:]))
	return body.Allocated((hosts+1)*int(index.PostingSize)) + int64(hosts)*index.TermSize
}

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
	case o.Tags != "" || len(o.Trailer) > 0 || o.Encoded != nil || o.Template != nil || o.Slices != nil || o.shared:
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
