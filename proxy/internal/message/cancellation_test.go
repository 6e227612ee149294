package message

import (
	"context"
	"testing"
	"testing/synctest"
)

func TestCancellationAbortsOnlyTheCurrentRequests(t *testing.T) {
	for name, end := range map[string]func(*Cancellation, context.CancelFunc){
		"by End":        func(c *Cancellation, _ context.CancelFunc) { c.End() },
		"by its parent": func(_ *Cancellation, cancel context.CancelFunc) { cancel() },
	} {
		synctest.Test(t, func(t *testing.T) {
			parent, cancel := context.WithCancel(t.Context())
			defer cancel()
			c := NewCancellation(parent)
			var earlier, current, beside, later bool
			stopped := OnEnd(c, func() { earlier = true })()
			stop := OnEnd(c, func() { current = true })
			OnEnd(c, func() { beside = true })
			end(c, cancel)
			synctest.Wait()
			tooLate := !stop()
			OnEnd(c, func() { later = true })
			synctest.Wait()
			if !stopped || earlier || !current || !beside || !tooLate || !later || c.Err() == nil {
				t.Errorf("%s: %v", name, []bool{stopped, earlier, current, beside, tooLate, later})
			}
		})
	}
}
