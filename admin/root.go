// Package admin is the epassca command line.
package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/printable"
)

// app is what every command shares: the streams and the global flags.
type app struct {
	stdout, stderr io.Writer
	dir            string
	json           bool
	remote         remote
}

// commands holds the constructors of the top-level commands. Each command's file adds its own.
var commands []func(*app) *cobra.Command

func register(command func(*app) *cobra.Command) { commands = append(commands, command) }

// Main runs the command line and returns the exit status: 0 for success, 1 for a refusal or failure, and 2 for
// wrong usage.
func Main(args []string) int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal kills at once

	a := &app{stdout: os.Stdout, stderr: os.Stderr}
	a.remote.completing = len(args) > 0 && strings.HasPrefix(args[0], cobra.ShellCompRequestCmd)
	defer a.remote.close()
	root := a.root()
	// Whatever fails before a command's own code starts is cobra objecting to the command line.
	started := false
	prepare(root, &started)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errReported) {
		fmt.Fprintln(a.stderr, "epassca:", printable.Lines(err.Error()))
	}
	if _, usage := errors.AsType[usageError](err); usage || !started {
		fmt.Fprintf(a.stderr, "hint: see '%s --help'\n", cmd.CommandPath())
		return 2
	}
	if f := fault.As(err); f != nil && f.Hint != "" {
		fmt.Fprintln(a.stderr, "hint:", printable.Lines(f.Hint))
	}
	return 1
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "epassca",
		Short: "A certificate authority appliance whose keys live in a PKCS#11 token",
		Example: `  epassca demo
  epassca init --dir ca --softhsm
  epassca serve --dir ca`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.PersistentFlags().StringVar(&a.dir, "dir", os.Getenv("EPASSCA_DIR"), "the appliance's `directory` (or EPASSCA_DIR)")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "report in JSON")
	a.remote.addFlags(root)
	_ = root.MarkPersistentFlagDirname("dir") // fails only for an undefined flag
	for _, command := range commands {
		root.AddCommand(command(a))
	}
	return root
}

// prepare makes every command under cmd set *started when its own code begins, and makes a group refuse a missing
// or unknown subcommand.
func prepare(cmd *cobra.Command, started *bool) {
	if run := cmd.RunE; run != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return run(cmd, args)
		}
	} else {
		cmd.SuggestionsMinimumDistance = 2
		cmd.Args = cobra.ArbitraryArgs
		cmd.FParseErrWhitelist.UnknownFlags = true // they belong to the command that was mistyped
		cmd.RunE = needSubcommand
	}
	for _, sub := range cmd.Commands() {
		prepare(sub, started)
	}
}

func needSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), cmd.UsageString())
		return usagef("a command is needed")
	}
	if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
		return usagef("unknown command %q; did you mean %q?", args[0], near[0])
	}
	return usagef("unknown command %q", args[0])
}

// errReported makes a command exit 1 after it has printed the failure itself.
var errReported = errors.New("failed")

// usageError makes a command exit 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// directory returns the appliance's directory, for the commands that need one.
func (a *app) directory() (string, error) {
	if a.dir == "" {
		return "", usagef("name the appliance's directory with --dir or EPASSCA_DIR")
	}
	return a.dir, nil
}

// builtVersion is set by scripts/build. Without it, as after go install, the version is the module's.
var builtVersion string

func version() string {
	v := builtVersion
	if info, ok := debug.ReadBuildInfo(); ok && v == "" {
		v = info.Main.Version
	}
	return strings.TrimPrefix(cmp.Or(v, "(devel)"), "v")
}
