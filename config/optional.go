package config

import (
	"encoding"
	"fmt"
	"reflect"

	"go.yaml.in/yaml/v3"
)

// Optional is a rule's value that is written as in the environment.
type Optional[T Duration | Size | Upstreams] struct {
	Value T
	Set   bool
}

// UnmarshalYAML implements yaml.Unmarshaler.
func (o *Optional[T]) UnmarshalYAML(node *yaml.Node) error {
	text := node.Value
	if node.Kind != yaml.ScalarNode {
		var list List
		if err := list.UnmarshalYAML(node); err != nil {
			return err
		}
		text = list.String()
	}
	o.Set = true
	if reflect.TypeFor[T]() == reflect.TypeFor[Upstreams]() && isUpstreamName(node) {
		return nil // The rule looks the name up.
	}
	parser, _ := reflect.TypeAssert[encoding.TextUnmarshaler](reflect.ValueOf(&o.Value))
	if err := parser.UnmarshalText([]byte(text)); err != nil {
		return lineError(node, fmt.Sprintf("%q: %v", hidePassword(text), err))
	}
	return nil
}

// MarshalYAML implements yaml.Marshaler.
func (o Optional[T]) MarshalYAML() (any, error) {
	if size, ok := reflect.TypeAssert[Size](reflect.ValueOf(o.Value)); ok {
		return fmt.Sprintf("%t %s", o.Set, size.inUnits(binaryUnits)), nil // Rule IDs depend on this spelling.
	}
	return fmt.Sprint(o.Set, o.Value), nil
}
