package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"os"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/base/pause"
	"github.com/epassca/epassca/internal/config"
)

const (
	// pinCredential is the name of the systemd credential that holds the PIN.
	pinCredential = "epassca.pin"
	// refusedFile says that the token refused the PIN. It is empty: even a hash would help to guess a PIN, and an
	// empty file can be made on a disk that has no block left.
	refusedFile = "pin.refused"
)

// pinFile returns systemd's credential if there is one with something in it, and otherwise the configured file.
func pinFile(cfg *config.Config) string {
	return credentialOr(pinCredential, cfg.Path(cfg.Token.PINFile))
}

// Opener is OpenToServe or OpenStatusOnly.
type Opener = func(context.Context, *config.Config, Prompt, *slog.Logger) (*Appliance, error)

// Supervised returns open for a daemon that is restarted whenever it fails. Once the token has refused the PIN, now or
// later, no further start sends one until an operator says so. Restarts would otherwise lock the token in seconds.
func Supervised(open Opener) Opener {
	return func(ctx context.Context, cfg *config.Config, prompt Prompt, log *slog.Logger) (*Appliance, error) {
		return openSupervised(ctx, open, cfg, prompt, log)
	}
}

func openSupervised(ctx context.Context, open Opener, cfg *config.Config, prompt Prompt, log *slog.Logger) (*Appliance, error) {
	mark := cfg.Path(refusedFile)
	hint := "correct or unlock the PIN, then run: rm " + shellWord(mark)
	if info, err := os.Lstat(mark); err == nil {
		return nil, fault.New(fault.Denied, "pin-refused-earlier", "the token refused the PIN at %s, so it is not tried again",
			info.ModTime().UTC().Format(time.RFC3339)).WithHint("%s", hint)
	}
	a, err := open(ctx, cfg, prompt, log)
	if errors.Is(err, hsm.ErrPIN) {
		return nil, errors.Join(fault.As(err).WithHint("%s", hint), markRefused(cfg))
	} else if err != nil {
		return nil, err
	}
	a.supervised = true
	return a, nil
}

func markRefused(cfg *config.Config) error {
	return errors.Join(os.WriteFile(cfg.Path(refusedFile), nil, 0o600), atomicfile.SyncDir(cfg.Path(".")))
}

// watchPIN leaves the mark when the token refuses the PIN on reconnecting, after which this process never retries.
func (a *Appliance) watchPIN(ctx context.Context) {
	for running := a.supervised; running; {
		running = pause.For(ctx, time.Second)
		if !errors.Is(a.Token.Ready(), hsm.ErrPIN) {
			continue
		}
		if err := markRefused(a.Config); err != nil {
			a.log.Error("cannot record that the PIN was refused", "error", err)
		}
		return
	}
}

// notifySystemd tells systemd, if it is listening, of a change of state. See sd_notify(3).
func notifySystemd(state string) error {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Write([]byte(state))
	return err
}

func (a *Appliance) notify(state string) {
	if err := notifySystemd(state); err != nil {
		a.log.Warn("cannot notify the service manager", "error", err)
	}
}
