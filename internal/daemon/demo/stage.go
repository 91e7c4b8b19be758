package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/epassca/epassca/internal/base/printable"
)

// patience bounds each wait for the daemon.
const patience = time.Minute

// stage runs this very program in a scratch directory and shows what it does. After the first failure, which err
// keeps, it does nothing more.
type stage struct {
	ctx       context.Context
	out       io.Writer
	self, dir string
	steps     int
	err       error

	daemon *exec.Cmd
	// exited is closed when the daemon has ended, after which its log may be read.
	exited    chan struct{}
	daemonLog bytes.Buffer
}

func (s *stage) failed() bool {
	if s.err == nil && s.ctx.Err() != nil {
		s.err = errors.New("interrupted")
	}
	return s.err != nil
}

// do runs f unless something has failed.
func (s *stage) do(f func() error) {
	if !s.failed() {
		if err := f(); err != nil && !s.failed() {
			s.err = fmt.Errorf("step %d failed: %w", s.steps, err)
		}
	}
}

func (s *stage) step(title string) {
	if !s.failed() {
		s.steps++
		fmt.Fprintf(s.out, "\n%d. %s\n", s.steps, title)
	}
}

func (s *stage) show(text string) {
	for line := range strings.Lines(printable.Lines(strings.TrimSpace(text))) {
		fmt.Fprintln(s.out, "    ", strings.TrimRight(line, "\n"))
	}
}

func (s *stage) write(name, content string) {
	s.do(func() error { return os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600) })
}

// command ignores the variables by which the user points at an appliance of their own.
func (s *stage) command(line string) *exec.Cmd {
	cmd := exec.CommandContext(s.ctx, s.self, strings.Fields(line)...)
	cmd.Dir = s.dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "EPASSCA_") && !strings.HasPrefix(v, "EPASSCA_SOFTHSM_MODULE=")
	})
	return cmd
}

// run shows a command, which has to succeed. With "> FILE" at its end, its output goes there.
func (s *stage) run(format string, args ...any) {
	s.do(func() error {
		fmt.Fprintf(s.out, "   $ epassca "+format+"\n", args...)
		line, file, redirected := strings.Cut(fmt.Sprintf(format, args...), " > ")
		output, err := s.command(line).CombinedOutput()
		if err == nil && redirected {
			return os.WriteFile(filepath.Join(s.dir, file), output, 0o600)
		}
		s.show(string(output))
		return err
	})
}

// refused shows a command that has to be refused with want in its message. With a wait, it is repeated until it is.
func (s *stage) refused(want string, wait time.Duration, format string, args ...any) {
	s.do(func() error {
		fmt.Fprintf(s.out, "   $ epassca "+format+"\n", args...)
		for deadline := time.Now().Add(wait); ; time.Sleep(100 * time.Millisecond) {
			cmd := s.command(fmt.Sprintf(format, args...))
			output, err := cmd.CombinedOutput()
			if err == nil && time.Now().Before(deadline) {
				continue
			}
			if s.show(string(output)); cmd.ProcessState.ExitCode() != 1 || !strings.Contains(string(output), want) {
				return errors.Join(fmt.Errorf("the command should have been refused with %q", want), err)
			}
			return nil
		}
	})
}

func (s *stage) serve(dir string) {
	s.do(func() error {
		fmt.Fprintf(s.out, "   $ epassca serve --dir %s &\n", dir)
		cmd := s.command("serve --dir " + dir)
		cmd.Stderr, cmd.WaitDelay = &s.daemonLog, 15*time.Second
		cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
		if err := cmd.Start(); err != nil {
			return err
		}
		s.daemon, s.exited = cmd, make(chan struct{})
		go func() {
			_ = cmd.Wait() // stop looks at how it ended
			close(s.exited)
		}()
		for deadline := time.After(patience); s.command("status --dir "+dir).Run() != nil; {
			select {
			case <-s.exited:
				return errors.New("the daemon did not start")
			case <-deadline:
				return errors.New("the daemon did not become ready")
			case <-time.After(50 * time.Millisecond):
			}
		}
		return nil
	})
}

// stop ends the daemon, and shows its log if anything went wrong.
func (s *stage) stop() {
	if s.daemon == nil {
		return
	}
	_ = s.daemon.Cancel() // it may have ended already
	if <-s.exited; !s.failed() && !s.daemon.ProcessState.Success() {
		s.err = fmt.Errorf("the daemon ended with %s", s.daemon.ProcessState)
	}
	if s.err != nil && s.ctx.Err() == nil {
		fmt.Fprintln(s.out, "\nThe daemon's log:")
		s.show(s.daemonLog.String())
	}
}

// freeAddresses returns n different loopback addresses that nothing listens on.
func freeAddresses(n int) (addresses []string, err error) {
	for range n {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
	}
	return addresses, nil
}
