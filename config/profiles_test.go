package config

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/larder-cache/larder/internal/profiles"
)

// lastRule returns the rule of a profile that takes its ordinary pages.
func lastRule(t *testing.T, profile string) Rule {
	t.Helper()
	rules, _ := (&Config{Profile: profile}).WithProfile(nil)
	if len(rules) == 0 {
		t.Fatalf("%s has no rules", profile)
	}
	return rules[len(rules)-1]
}

func TestProfilesAreSoundRulesFiles(t *testing.T) {
	for _, name := range profiles.Names() {
		text, err := profiles.Text(name)
		if err != nil {
			t.Fatal(err)
		}
		rules, problems := parseRules(text)
		if problems = append(problems, hiddenRules(rules)...); len(problems) > 0 {
			t.Errorf("%s: %s", name, strings.Join(problems, "\n"))
		}
		if last := lastRule(t, name); !reflect.ValueOf(last.Match).IsZero() || len(last.Conditions) > 0 {
			t.Errorf("%s: the last rule does not take every request that is left", name)
		}
	}
}

func TestProfileSettingNamesEveryProfile(t *testing.T) {
	field, _ := reflect.TypeFor[Config]().FieldByName("Profile")
	allowed := slices.Sorted(strings.FieldsSeq(field.Tag.Get("oneOf")))
	if !slices.Equal(allowed, profiles.Names()) {
		t.Errorf("the setting allows %v, but the files are %v", allowed, profiles.Names())
	}
}

// Each file has to stand alone, so the list is repeated in all of them.
func TestProfilesDropTheSameParameters(t *testing.T) {
	want := lastRule(t, "wordpress").Key.DropQuery
	for _, name := range profiles.Names() {
		if got := lastRule(t, name).Key.DropQuery; len(got) == 0 || !slices.Equal(got, want) {
			t.Errorf("%s drops %v, want %v", name, got, want)
		}
	}
}

// That profile keys on the whole Cookie field, which LARDER_ANALYTICS_COOKIES does not filter.
func TestNextjsProfileIgnoresEveryAnalyticsCookie(t *testing.T) {
	ignored := lastRule(t, "nextjs").Key.IgnoreCookies
	for _, name := range analyticsCookies {
		if !slices.Contains(ignored, name) {
			t.Errorf("%s is not ignored", name)
		}
	}
}
