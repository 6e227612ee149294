package fleet

import (
	"context"

	"github.com/larder-cache/larder/proxy/internal/purge"
	"github.com/larder-cache/larder/proxy/internal/store"
)

// Alone returns the Fleet of a replica that has no others.
func Alone(self Replica) Fleet { return alone{self.WithDefaults()} }

type alone struct{ self Replica }

func (alone) Claim(context.Context, Miss) (*store.Object, Lease) { return nil, nil }

func (a alone) Invalidate(p purge.Purge) { a.self.Purge(p) }

func (a alone) Purge(_ context.Context, p purge.Purge, _ bool) (int, *Reach) {
	return a.self.Purge(p), nil
}

func (alone) Resume(context.Context, string, *purge.Position) (func(purge.Subject) bool, error) {
	return func(purge.Subject) bool { return false }, nil
}

func (alone) Status() *Status { return nil }
func (alone) Close()          {}
