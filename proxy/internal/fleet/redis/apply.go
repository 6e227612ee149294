package redis

// apply takes the next record of the log, and carries it out in the background.
//
// A record joins the history before it reaches the store: a shared value that is
// checked too early to meet it there belongs to a fill that is older than the local
// purge, and so is void too.
func (f *Fleet) apply(r *record) {
	own := f.history.remember(r)
	if len(own) > 0 || len(r.Purge.Selectors) == 0 { // the store has nothing to do
		f.history.finish(r)
		markLogged(own)
		if r.Confirm {
			f.confirm(r.ID)
		}
		return
	}
	f.self.Apply(r.Purge, r.At, func() {
		f.history.finish(r)
		if r.Confirm {
			f.confirm(r.ID)
		}
	})
}
