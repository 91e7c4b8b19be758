package admin

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/printable"
	"github.com/epassca/epassca/internal/daemon"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

func interactive() bool { return term.IsTerminal(int(os.Stdin.Fd())) }

// readAnswer waits for read, or for an interrupt, after which the terminal must not be left without its echo.
func readAnswer(ctx context.Context, read func() (string, error)) (string, error) {
	state, err := term.GetState(int(os.Stdin.Fd()))
	if err != nil {
		return "", err
	}
	var answer string
	done := make(chan error, 1)
	go func() {
		var err error
		answer, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return answer, err
	case <-ctx.Done():
		_ = term.Restore(int(os.Stdin.Fd()), state) // nothing more can be done for it
		return "", errCancelled
	}
}

var errCancelled = fault.New(fault.Denied, "cancelled", "cancelled; nothing was changed")

// secretPrompt asks without echo, and gives "" when standard input is not a terminal.
func (a *app) secretPrompt(ctx context.Context) daemon.Prompt {
	return func(question string) (string, error) {
		if !interactive() {
			return "", nil
		}
		fmt.Fprint(a.stderr, question, ": ")
		defer fmt.Fprintln(a.stderr)
		return readAnswer(ctx, func() (string, error) {
			secret, err := term.ReadPassword(int(os.Stdin.Fd()))
			return string(secret), err
		})
	}
}

// confirm fails unless the person at the terminal agrees.
func (a *app) confirm(ctx context.Context, format string, args ...any) error {
	fmt.Fprint(a.stderr, printable.Line(fmt.Sprintf(format, args...)), " [y/N] ")
	answer, _ := readAnswer(ctx, func() (string, error) { return bufio.NewReader(os.Stdin).ReadString('\n') })
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer != "y" && answer != "yes" {
		return errCancelled
	}
	return nil
}

// notef tells the operator something beside the report.
func (a *app) notef(format string, args ...any) {
	fmt.Fprintln(a.stderr, "note:", printable.Line(fmt.Sprintf(format, args...)))
}

// withProgress shows a long operation's progress on standard error: a bar on a terminal, and elsewhere a line every
// few seconds. Call finish before printing anything else.
func (a *app) withProgress(ctx context.Context) (_ context.Context, finish func()) {
	const width = 30
	terminal, shown, last := term.IsTerminal(int(os.Stderr.Fd())), false, time.Now()
	return adminapi.WithProgress(ctx, func(done, total int) {
			if total <= 0 || done < 0 || done > total {
				return
			}
			if filled := width * done / total; terminal {
				fmt.Fprintf(a.stderr, "\r[%s%s] %d/%d", strings.Repeat("#", filled), strings.Repeat("-", width-filled), done, total)
				shown = true
			} else if time.Since(last) > 5*time.Second {
				fmt.Fprintf(a.stderr, "%d/%d\n", done, total)
				last = time.Now()
			}
		}), func() {
			if shown {
				fmt.Fprintln(a.stderr)
			}
		}
}
