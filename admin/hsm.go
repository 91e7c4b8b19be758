package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/period"
	"github.com/epassca/epassca/internal/daemon"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/token/tokencheck"
)

func init() {
	register(func(a *app) *cobra.Command { return group("hsm", "Look at a PKCS#11 token", hsmCheckCommand(a)) })
}

func hsmCheckCommand(a *app) *cobra.Command {
	var uri, pinFile string
	var timeout period.Period
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Find out whether a token can do all that is needed, and how fast",
		Long: `Make temporary keys in the token, use them as the appliance would, time that, and remove them.
With --token, every usual algorithm is tried. With --dir, the appliance's own keys and configured algorithms are,
whether its daemon runs or not. The exit status is 1 if the token is unusable.`,
		Example: `  epassca hsm check --dir ca
  epassca hsm check --token 'pkcs11:token=issuing?module-path=/opt/hsm/libpkcs11.so' --pin-file pin`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			var r tokencheck.Report
			switch {
			case uri != "":
				r, err = a.checkToken(cmd.Context(), uri, pinFile, timeout)
			case pinFile != "":
				err = usagef("--pin-file goes with --token")
			default:
				r, err = a.checkAppliance(cmd.Context(), timeout)
			}
			if err != nil {
				return err
			}
			if err := a.report(r, func(p *page) { printTokenCheck(p, r) }); err != nil || r.Usable {
				return err
			}
			return errReported
		},
	}
	cmd.Flags().StringVar(&uri, "token", "", "PKCS#11 `URI` of a token to check in place of the appliance's")
	cmd.Flags().StringVar(&pinFile, "pin-file", "", "`file` that holds that token's PIN")
	timeoutFlag(cmd, &timeout)
	return cmd
}

func (a *app) checkToken(ctx context.Context, text, pinFile string, timeout period.Period) (r tokencheck.Report, err error) {
	uri, err := hsm.ParseURI(text)
	if err != nil {
		return r, err
	}
	var forced []string
	accept := func(_ []byte, _ string, attributes []string) error {
		forced = append(forced, attributes...)
		return nil
	}
	token, err := daemon.OpenToken(hsm.Config{URI: uri, Timeout: timeout.Duration(), AcceptKey: accept, Log: a.warnings()}, pinFile, a.secretPrompt(ctx))
	if err != nil {
		return r, err
	}
	r, err = tokencheck.Run(ctx, token, nil)
	if slices.Sort(forced); len(forced) > 0 {
		r.Advice = append(r.Advice, fmt.Sprintf("The token adds %s to new keys. An appliance accepts that, with a warning and an audit entry.",
			strings.Join(slices.Compact(forced), ", ")))
	}
	return r, errors.Join(err, token.Close())
}

func (a *app) checkAppliance(ctx context.Context, timeout period.Period) (tokencheck.Report, error) {
	r, err := call(ctx, a, adminapi.HSMCheck, adminapi.None{})
	if !errors.Is(err, adminapi.ErrNotRunning) {
		if err == nil && !timeout.IsZero() {
			a.notef("the daemon ran the check, with its own token.timeout")
		}
		return r, err
	}
	cfg, err := a.config()
	if err != nil {
		return r, err
	}
	cfg.Token.Timeout = cmp.Or(timeout, cfg.Token.Timeout)
	parts, err := daemon.Open(ctx, cfg, a.secretPrompt(ctx), slog.New(slog.DiscardHandler))
	if err != nil {
		return r, err
	}
	r, err = (&adminapi.Backend{Config: cfg, Store: parts.Store, Token: parts.Token, CA: parts.CA}).CheckToken(ctx)
	return r, errors.Join(err, parts.Close())
}

func printTokenCheck(p *page, r tokencheck.Report) {
	t := r.Token
	p.linef("Token %s: %s by %s, firmware %s, serial %s; %d sessions used.", t.Label, t.Model, t.Manufacturer, t.Firmware, t.Serial, t.Sessions)
	for _, item := range r.Items {
		result := "ok"
		switch {
		case !item.OK:
			result = "FAILED: " + item.Error
		case item.PerSecond > 0:
			result = fmt.Sprintf("ok, %d a second", item.PerSecond)
		}
		p.row("  "+strings.TrimSpace(item.Check+" "+item.Algorithm), result)
		if item.Hint != "" {
			p.row("", "hint: "+item.Hint)
		}
	}
	for _, advice := range r.Advice {
		p.linef("%s", advice)
	}
	if t.Software && t.NoLogin {
		p.linef("This is a software token: whoever has its files has the keys.")
	} else if t.Software {
		p.linef("This is a software token: whoever has its files and its PIN has the keys.")
	}
	if r.Usable {
		p.linef("The token is usable.")
	} else {
		p.linef("The token is NOT usable.")
	}
}
