// Package setting reads the tagged fields of config.Config, which are the only list of
// settings, and knows how their names and values are spelt.
//
// A field may have these tags:
//
//	env         the variable's name without Prefix, or "-" for a field that is no setting
//	envDefault  the default value
//	computed    a description of a default that is not a fixed value
//	help        the text for --help and for docs/configuration.md
//	example     a valid value, which errors show
//	group       the heading in --help, which holds until the next field that has one
//	oneOf       the only values allowed, which a shell completes
//	suggest     values that a shell completes, though others are allowed
//	positive    present if zero is refused
//	percentage  present if a size may be given as a percentage
//
// A struct field without an env tag holds more settings.
package setting

import (
	"cmp"
	"reflect"
	"regexp"
	"strings"
)

// Prefix starts the name of every variable.
const Prefix = "LARDER_"

// Setting is one tagged field.
type Setting struct {
	Name  string // the variable's, with Prefix
	Tag   reflect.StructTag
	Value reflect.Value
}

// Of lists the settings of a struct in the order of its fields.
func Of[T any](target *T) []Setting { return appendFields(nil, reflect.ValueOf(target).Elem()) }

func appendFields(all []Setting, group reflect.Value) []Setting {
	for field, value := range group.Fields() {
		switch name := field.Tag.Get("env"); name {
		case "-":
		case "":
			all = appendFields(all, value)
		default:
			all = append(all, Setting{Prefix + name, field.Tag, value})
		}
	}
	return all
}

// Is reports whether the field of a setting has the type T.
func Is[T any](s Setting) bool { return s.Value.Type() == reflect.TypeFor[T]() }

// IsList reports whether the setting takes several items.
func (s Setting) IsList() bool { return s.Value.Kind() == reflect.Slice }

// NamesFile reports whether the value is the path of a file, or a list of such paths.
func (s Setting) NamesFile() bool {
	return strings.HasSuffix(s.Name, "_FILE") || s.Name == Prefix+"RULES"
}

// NamesDirectory reports whether the value is the path of a directory.
func (s Setting) NamesDirectory() bool { return strings.HasSuffix(s.Name, "_DIR") }

// Default returns the default value, or a description of it, for people to read.
func (s Setting) Default() string {
	return cmp.Or(s.Tag.Get("envDefault"), s.Tag.Get("computed"), "none")
}

// Flag returns the setting's flag, with its dashes.
func (s Setting) Flag() string { return flagOf(s.Name) }

func flagOf(variable string) string {
	return "--" + strings.ToLower(strings.ReplaceAll(strings.TrimPrefix(variable, Prefix), "_", "-"))
}

var variableName = regexp.MustCompile(`\b` + Prefix + `\w+`)

// AsGiven replaces each variable in a message by its flag, if that is how it was given.
func AsGiven(message string, flagged func(variable string) bool) string {
	return variableName.ReplaceAllStringFunc(message, func(variable string) string {
		if flagged(variable) {
			return flagOf(variable)
		}
		return variable
	})
}
