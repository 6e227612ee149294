package config

import (
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

const prefix = "LARDER_"

// setting is a field of Config, with its tags.
type setting struct {
	name  string // with the prefix
	tag   reflect.StructTag
	value reflect.Value
}

// settingsOf lists the settings of a Config or an Admin, in order.
func settingsOf[T Config | Admin](target *T) []setting {
	return appendSettings(nil, reflect.ValueOf(target).Elem())
}

func appendSettings(all []setting, group reflect.Value) []setting {
	for field, value := range group.Fields() {
		switch name := field.Tag.Get("env"); name {
		case "-":
		case "":
			all = appendSettings(all, value)
		default:
			all = append(all, setting{prefix + name, field.Tag, value})
		}
	}
	return all
}

func (s setting) defaultText() string {
	return cmp.Or(s.tag.Get("envDefault"), s.tag.Get("computed"), "none")
}

// Help describes every setting and its default.
func Help() string {
	var b strings.Builder
	for _, s := range settingsOf(&Config{}) {
		fmt.Fprintf(&b, "  %s (default: %s)\n      %s\n", s.name, s.defaultText(), s.tag.Get("help"))
	}
	return strings.ReplaceAll(b.String(), "(default: required)", "(required)")
}

// Values returns the settings in force by variable name, without secrets.
func (c *Config) Values() map[string]string {
	values := map[string]string{}
	for _, s := range settingsOf(c) {
		values[s.name] = fmt.Sprint(s.value)
	}
	return values
}

// serviceLink matches what Kubernetes injects for a Service whose name starts
// with "larder".
var serviceLink = regexp.MustCompile(`^LARDER_SERVICE_|_SERVICE_(HOST|PORT)|_PORT(_\d+_(TCP|UDP|SCTP)(_[A-Z]+)?)?$`)

// Unknown returns a warning for each LARDER_ variable that is no setting.
func Unknown(environ []string) (warnings []string) {
	known := settingsOf(&Config{})
	for _, pair := range environ {
		name, _, _ := strings.Cut(pair, "=")
		if !strings.HasPrefix(name, prefix) || serviceLink.MatchString(name) {
			continue
		}
		nearest := slices.MinFunc(known, func(a, b setting) int {
			return levenshtein.ComputeDistance(name, a.name) - levenshtein.ComputeDistance(name, b.name)
		})
		if nearest.name != name {
			warnings = append(warnings, fmt.Sprintf("%s is not a setting; did you mean %s?", name, nearest.name))
		}
	}
	slices.Sort(warnings)
	return warnings
}
