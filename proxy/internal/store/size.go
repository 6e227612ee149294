package store

import (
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

// charge is what the object costs the budget while it is stored. If it is stored, the caller
// holds Store.mu.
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
