// Larder is a caching HTTP reverse proxy. Run larder --help for its settings.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/larder-cache/larder/admin/cli"
	"github.com/larder-cache/larder/config"
	"github.com/larder-cache/larder/internal/cmdline"
	"github.com/larder-cache/larder/internal/profiles"
)

// version is set by the linker in a release build.
var version string

func main() { os.Exit(run(os.Args[1:])) }

// run carries out a command line and returns the exit code.
func run(args []string) int {
	command := ""
	if len(args) > 0 {
		command = args[0]
	}
	switch {
	case cmdline.IsAdmin(command):
		return cli.Run(args, os.Environ(), os.Stdout, os.Stderr)
	case command == "help" || len(args) == 2 && (args[1] == "--help" || args[1] == "-h"):
		fmt.Print(cmdline.Help())
	case command == "profile":
		return printText(profiles.Text(strings.Join(args[1:], " ")))
	case command == "completion":
		return printText(cmdline.Completion(strings.Join(args[1:], " ")))
	case (command == "version" || command == "--version") && len(args) > 1:
		return fail(os.Stderr, cmdline.ExitUsage, errors.New("larder version takes no arguments"))
	case command == "version" || command == "--version":
		fmt.Printf("larder %s (%s, %s/%s)\n", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	default:
		return runWithSettings(args)
	}
	return 0
}

// runWithSettings serves, or runs one of the subcommands that take every setting.
func runWithSettings(args []string) int {
	command, flags, err := cmdline.ParseServer(args)
	switch {
	case errors.Is(err, cmdline.ErrHelp):
		fmt.Print(cmdline.Help())
		return 0
	case err != nil:
		return fail(os.Stderr, cmdline.ExitUsage, err)
	case command == "check":
		return check(flags.Over(os.Environ()))
	case command == "demo":
		return serveDemo(flags)
	}
	return serve(os.Environ(), flags, nil)
}

// check says whether the settings and the rules are valid.
func check(environ []string) int {
	warn(os.Stderr, cmdline.Warnings(environ))
	cfg, err := config.Load(environ)
	if err != nil {
		return fail(os.Stderr, cmdline.ExitUsage, err)
	}
	rules, warnings := cfg.WithProfile(cfg.Rules)
	for _, warning := range warnings {
		_, _ = fmt.Fprintln(os.Stderr, "warning:", warning)
	}
	fmt.Printf("The settings are valid: a cache of %s in front of %s; rules: %d.\n", cfg.CacheSize, cfg.Upstream, len(rules))
	printOptions(cfg)
	return 0
}

// printOptions prints a line for each of the larger features that is on.
func printOptions(cfg *config.Config) {
	if cfg.DiskDir != "" {
		fmt.Printf("Disk: %s in %s\n", cfg.DiskSize, cfg.DiskDir)
	}
	if cfg.Certificates != nil || len(cfg.ACMEHosts) > 0 {
		fmt.Println("TLS:", cfg.TLSListen)
	}
	if len(cfg.Peers) > 0 {
		fmt.Println("Peers:", cfg.Peers)
	}
	if len(cfg.Redis.Addresses) > 0 {
		fmt.Println("Redis:", cfg.Redis)
	}
}

// printText prints the text that a subcommand's argument names, or why it names none.
func printText(text string, err error) int {
	if err != nil {
		return fail(os.Stderr, cmdline.ExitUsage, err)
	}
	fmt.Print(text)
	return 0
}

func warn(stderr io.Writer, warnings []string) {
	for _, warning := range warnings {
		_, _ = fmt.Fprintln(stderr, warning)
	}
}

// fail prints an error and returns the exit code.
func fail(stderr io.Writer, code int, err error) int {
	_, _ = fmt.Fprintln(stderr, err)
	return code
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "dev"
}
