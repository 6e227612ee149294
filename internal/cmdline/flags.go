// Package cmdline reads Larder's command line, and describes it in the help and in
// completions for shells. It carries out no subcommand.
package cmdline

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/setting"
	"github.com/larder-cache/larder/internal/suggest"
)

// These are the exit codes of every subcommand.
const (
	ExitFailure = 1
	ExitUsage   = 2 // A setting or an argument is wrong.
)

// ErrHelp is the error for a command line that asks for help.
var ErrHelp = pflag.ErrHelp

// Flags is the settings on a command line.
type Flags struct {
	set    *pflag.FlagSet
	values []*flagValue
}

func newSet() *pflag.FlagSet { return pflag.NewFlagSet("", pflag.ContinueOnError) }

// serverFlags returns a flag for every setting.
func serverFlags() *Flags { return defineFlags(newSet(), setting.Of(&config.Config{})) }

// defineFlags adds a flag for each of the settings to a set.
func defineFlags(set *pflag.FlagSet, settings []setting.Setting) *Flags {
	set.SetOutput(io.Discard)
	set.SortFlags = false
	f := &Flags{set: set}
	for _, s := range settings {
		value := &flagValue{Setting: s}
		f.values = append(f.values, value)
		flag := set.VarPF(value, strings.TrimPrefix(s.Flag(), "--"), "", s.Tag.Get("help"))
		flag.Hidden = setting.Is[config.Secret](s) // A secret's flag exists only to be refused.
		if value.Type() == "bool" {
			flag.NoOptDefVal = "true"
		}
	}
	return f
}

// flagValue keeps each use of a flag as text, which config.Load then reads as it does a variable.
type flagValue struct {
	setting.Setting
	uses []string
}

// Set never fails, because pflag would quote the text, and that may be a secret.
func (v *flagValue) Set(text string) error {
	v.uses = append(v.uses, text)
	return nil
}

// String returns all the uses of a list, and the last use of anything else.
func (v *flagValue) String() string {
	if v.IsList() || len(v.uses) == 0 {
		return strings.Join(v.uses, ",")
	}
	return v.uses[len(v.uses)-1]
}

// Type tells the completions what to offer: it is bool, file, directory or value.
func (v *flagValue) Type() string {
	switch {
	case setting.Is[bool](v.Setting):
		return "bool"
	case v.NamesFile():
		return "file"
	case v.NamesDirectory():
		return "directory"
	}
	return "value"
}

var passwordInURL = regexp.MustCompile(`://[^/@]*:.*@`)

// refusal says what is wrong with one use of the flag, without quoting it.
func (v *flagValue) refusal(text string) error {
	const exposed = "other users can read a command line"
	flag := v.Flag()
	switch {
	case setting.Is[config.Secret](v.Setting):
		return fmt.Errorf("%s is refused, because %s: set %s, or name a file with %s-file", flag, exposed, v.Name, flag)
	case strings.HasPrefix(text, "--"): // The value was left out, and this is the next flag.
		return v.missing()
	case setting.Is[config.RedisURL](v.Setting) && hasRedisPassword(text):
		return fmt.Errorf("%s with a password is refused, because %s: set %s, or name a file with %s-file", flag, exposed, v.Name, flag)
	case setting.Is[config.Upstreams](v.Setting): // config.Load refuses credentials however they are given.
		return nil
	case passwordInURL.MatchString(text):
		return fmt.Errorf("%s with a password is refused, because %s: it takes a value such as %s", flag, exposed, v.Tag.Get("example"))
	}
	return nil
}

func hasRedisPassword(text string) bool {
	var r config.RedisURL
	_ = r.UnmarshalText([]byte(setting.Unquote(strings.TrimSpace(text)))) // config.Load reports a malformed URL, without quoting it.
	return r.Password != "" || r.SentinelPassword != "" || passwordInURL.MatchString(text)
}

func (v *flagValue) missing() error {
	return fmt.Errorf("%s needs a value, as in %[1]s %s", v.Flag(), v.Tag.Get("example"))
}

// parse parses the whole set. It refuses secrets, and no error quotes one. The values
// of settings are left for config.Load to check.
func (f *Flags) parse(args []string) error {
	err := f.set.Parse(f.joinSwitches(args))
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok {
		return f.unknown(unknown)
	}
	if _, ok := errors.AsType[*pflag.InvalidSyntaxError](err); ok {
		return errors.New("a flag is two dashes and a name")
	}
	if lacking, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		if v, isSetting := lacking.GetFlag().Value.(*flagValue); isSetting {
			return cmp.Or(v.refusal(""), v.missing())
		}
	}
	for _, v := range f.values {
		for _, text := range v.uses {
			err = cmp.Or(err, v.refusal(text))
		}
	}
	return err
}

// joinSwitches turns "--esi off" into "--esi=off", which is all that pflag takes.
func (f *Flags) joinSwitches(args []string) (joined []string) {
	for i, arg := range args {
		_, isSwitch := setting.ParseSwitch(arg)
		followsFlag := func(v *flagValue) bool { return v.Type() == "bool" && v.Flag() == args[i-1] }
		if isSwitch && i > 0 && slices.ContainsFunc(f.values, followsFlag) {
			joined[len(joined)-1] += "=" + arg
		} else {
			joined = append(joined, arg)
		}
	}
	return joined
}

// unknown describes a flag that does not exist, without quoting its value.
func (f *Flags) unknown(err *pflag.NotExistError) error {
	typed := "--" + err.GetSpecifiedName()
	if short := err.GetSpecifiedShortnames(); short != "" {
		typed = "-" + short
	}
	// A value may have been run together with the name.
	if end := strings.IndexAny(typed, "=: "); end >= 0 {
		typed = typed[:end]
	}
	var known []string
	f.set.VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			known = append(known, flag.Name)
		}
	})
	if meant := suggest.Name(typed, known); meant != "" {
		return fmt.Errorf("unknown flag %s (did you mean --%s?)", typed, meant)
	}
	return fmt.Errorf("unknown flag %s", typed)
}

// Over returns an environment for config.Load or config.LoadAdmin in which the flags win.
// Each is added as --flag=value, so that errors can name it as it was given. Some settings
// have a twin that ends in _FILE; a flag for either one empties the other's variable.
func (f *Flags) Over(environ []string) []string {
	environ = slices.Clone(environ)
	for _, v := range f.values {
		if len(v.uses) == 0 {
			continue
		}
		twin, isFile := strings.CutSuffix(v.Name, "_FILE")
		if !isFile {
			twin += "_FILE"
		}
		if v.String() != "" && slices.ContainsFunc(f.values, func(other *flagValue) bool { return other.Name == twin }) {
			environ = append(environ, twin+"=")
		}
		environ = append(environ, v.Flag()+"="+v.String())
	}
	return environ
}

// Reword returns an error that names each setting the way it was given.
func (f *Flags) Reword(err error) error {
	return errors.New(setting.AsGiven(err.Error(), func(variable string) bool {
		return slices.ContainsFunc(f.values, func(v *flagValue) bool { return v.Name == variable && len(v.uses) > 0 })
	}))
}
