package fetchorder

import (
	"strconv"
	"testing"

	"github.com/larder-cache/larder/proxy/internal/message"
	"github.com/larder-cache/larder/proxy/internal/store"
)

func send(tb *Table, key string) *Ticket {
	ticket := new(tb.Ticket(key))
	ticket.Enter()
	return ticket
}

func request(flavour string) *store.VariantSelector {
	return &store.VariantSelector{Header: message.Header{{Name: "Flavour", Value: flavour}}}
}

func response(flavour string) *store.Object {
	return &store.Object{Extra: &store.Extra{Vary: "flavour", Variant: request(flavour).Variant("flavour")}}
}

func TestResponseOvertakesOnlyEarlierFetchesOfItsVariant(t *testing.T) {
	tb := NewTable()
	earlier, otherKey, answered, later := send(tb, "a"), send(tb, "b"), send(tb, "a"), send(tb, "a")
	answered.Overtake(response("x"))
	if earlier.BeginPut(request("x")) {
		t.Error("the earlier fetch may store its response")
	}
	earlier.End(false)
	if earlier.Overtaken(request("y")) || otherKey.Overtaken(request("x")) || later.Overtaken(request("x")) {
		t.Error("another variant, another key or a later fetch is overtaken")
	}
}

func TestOvertakenFetchRemovesNoNewerResponse(t *testing.T) {
	for _, stored := range []bool{false, true} {
		tb := NewTable()
		earlier, later := send(tb, "a"), send(tb, "a")
		later.Overtake(response("x"))
		later.BeginPut(request("x"))
		later.End(stored)
		removed := earlier.BeginRemove(request("x"))
		earlier.End(false)
		if removed == stored {
			t.Errorf("the later response is stored: %t; the earlier fetch removes: %t", stored, removed)
		}
	}
}

func TestTicketThatEntersAgainIsTheNewestAndIsListedOnce(t *testing.T) {
	tb := NewTable()
	first, second := send(tb, "a"), send(tb, "a")
	second.Overtake(response("x"))
	first.Enter()
	first.Overtake(response("x"))
	if first.Overtaken(request("x")) || !second.Overtaken(request("x")) {
		t.Error("the fetches have not changed places")
	}
	for _, ticket := range []*Ticket{first, second} {
		if !tb.InFlight("a") {
			t.Error("the key is not in flight before its last fetch has left")
		}
		ticket.Leave()
	}
	if tb.InFlight("a") {
		t.Error("the key is still in flight")
	}
}

func TestTooManyOvertakersCoverEveryVariant(t *testing.T) {
	tb := NewTable()
	earlier := send(tb, "a")
	for i := range store.MaxVariants + 1 {
		if earlier.Overtaken(request("x")) {
			t.Fatalf("%d other variants have overtaken it", i)
		}
		send(tb, "a").Overtake(response(strconv.Itoa(i)))
	}
	if !earlier.Overtaken(request("x")) {
		t.Error("it is not overtaken")
	}
}
