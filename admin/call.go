package admin

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

// call runs an operation in the daemon of --dir.
func call[In, Out any](ctx context.Context, a *app, op adminapi.Op[In, Out], in In) (out Out, err error) {
	client, err := a.client(ctx)
	if err != nil {
		return out, err
	}
	return op.Call(ctx, client, in)
}

// group returns a command that only holds others.
func group(use, short string, subcommands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short}
	cmd.AddCommand(subcommands...)
	return cmd
}

// completeWith offers values for a flag in the shell.
func completeWith(cmd *cobra.Command, flag string, values func() []string) {
	err := cmd.RegisterFlagCompletionFunc(flag, func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return values(), cobra.ShellCompDirectiveNoFileComp
	})
	if err != nil {
		panic(err) // the flag is not defined
	}
}

// parsedFlag is a flag whose text has to parse, so that a bad value is wrong usage.
type parsedFlag[T any] struct {
	value      *T
	kind, text string
	parse      func(string) (T, error)
}

// parsed returns a flag for value. Unless it is empty, initial is the default.
func parsed[T any](value *T, kind, initial string, parse func(string) (T, error)) *parsedFlag[T] {
	f := &parsedFlag[T]{value: value, kind: kind, parse: parse}
	if initial != "" {
		if err := f.Set(initial); err != nil {
			panic(err) // a default that we wrote
		}
	}
	return f
}

func (f *parsedFlag[T]) String() string { return f.text }
func (f *parsedFlag[T]) Type() string   { return f.kind }

func (f *parsedFlag[T]) Set(text string) (err error) {
	f.text = text
	*f.value, err = f.parse(text)
	return err
}

func periodFlag(value *period.Period, initial string) *parsedFlag[period.Period] {
	return parsed(value, "period", initial, period.Parse)
}

func timeFlag(value *time.Time) *parsedFlag[time.Time] {
	return parsed(value, "date", "", func(s string) (time.Time, error) {
		for _, layout := range []string{time.DateOnly, time.RFC3339} {
			if t, err := time.Parse(layout, s); err == nil {
				return t, nil
			}
		}
		return time.Time{}, usagef("write a day as 2026-01-31, which starts at midnight UTC, or a time as 2026-01-31T14:00:00Z")
	})
}

func dateOf(t time.Time) string { return t.UTC().Format(time.DateOnly) }

func timeOf(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}
