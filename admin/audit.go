package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/audit/auditlog"
	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/base/printable"
	"github.com/epassca/epassca/internal/daemon"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

func init() {
	register(func(a *app) *cobra.Command {
		return group("audit", "Read, export and verify the audit log",
			auditListCommand(a), auditVerifyCommand(a), auditExportCommand(a), auditCheckpointCommand(a), auditResumeCommand(a))
	})
}

func auditListCommand(a *app) *cobra.Command {
	var in adminapi.AuditRequest
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Print the audit log, oldest first; with --json, as JSON Lines",
		Example: `  epassca audit list --action cert.revoke --since 2026-01-01
  epassca audit list --from 1000 --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			for {
				log, err := call(cmd.Context(), a, adminapi.AuditList, in)
				if err != nil {
					return err
				}
				for _, e := range log.Entries {
					if err := a.printAuditEntry(e); err != nil {
						return err
					}
				}
				if in.From = log.Next; log.Next == 0 {
					return nil
				}
			}
		},
	}
	f := cmd.Flags()
	f.Uint64Var(&in.From, "from", 0, "start at the entry with this `index`")
	f.Var(timeFlag(&in.Since), "since", "entries made on or after this day (UTC) or time")
	f.Var(timeFlag(&in.Before), "before", "entries made before this day (UTC) or time")
	f.StringVar(&in.Actor, "actor", "", "an operator's `name`, or one of operator, unix, holder, system and stranger")
	f.StringVar(&in.Action, "action", "", "an `action` such as cert.revoke, or its first word")
	f.StringVar(&in.Serial, "serial", "", "entries about the certificate with this `serial`")
	f.StringVar(&in.MBUN, "mbun", "", "entries about the account or the certificates of this `MBUN`")
	return cmd
}

func (a *app) printAuditEntry(e adminapi.AuditEntry) error {
	if a.json {
		return json.NewEncoder(a.stdout).Encode(e)
	}
	words := []string{fmt.Sprint(e.Index), timeOf(e.Time), e.Actor, e.Action}
	for _, key := range slices.Sorted(maps.Keys(e.Detail)) {
		value := e.Detail[key]
		if strings.ContainsAny(value, ` "`) {
			value = strconv.Quote(value) // or it could pass for further details
		}
		words = append(words, key+"="+value)
	}
	_, err := fmt.Fprintln(a.stdout, printable.Line(strings.Join(words, " ")))
	return err
}

func auditVerifyCommand(a *app) *cobra.Command {
	var export string
	var roots, since []string
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check the log against its signed checkpoints, and the store against the log",
		Long: `Check that no entry of the audit log was changed, removed or reordered, and that the log accounts for every
certificate and status in the store. The daemon may be running or not.

With --export, check that file instead; this needs only the root certificate. With --since, also check that the
log still holds all that a checkpoint saved earlier covers. The exit status is 1 if anything is wrong.`,
		Example: `  epassca audit verify
  epassca audit verify --export audit.jsonl --anchor root.pem --since january.checkpoint`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if export != "" && len(roots) == 0 {
				return usagef("--export needs --anchor: the root certificate that you trust")
			}
			trust, err := readAuditTrust(roots, since)
			if err != nil {
				return err
			}
			report, err := a.verifyAudit(cmd.Context(), export, trust)
			if err != nil {
				return err
			}
			if err := a.report(report, func(p *page) { printAuditReport(p, report) }); err != nil || report.OK {
				return err
			}
			return errReported
		},
	}
	f := cmd.Flags()
	f.StringVar(&export, "export", "", "a `file` from 'epassca audit export'")
	f.StringArrayVar(&roots, "anchor", nil, "a `file` of trusted root certificates; by default the appliance's own")
	f.StringArrayVar(&since, "since", nil, "a `file` from 'epassca audit checkpoint'; may be repeated")
	return cmd
}

func readAuditTrust(roots, since []string) (trust auditlog.Trust, err error) {
	for _, path := range roots {
		certs, err := pkifile.ReadCertificatesDER(path)
		if err != nil {
			return trust, err
		}
		trust.Roots = append(trust.Roots, certs...)
	}
	for _, path := range since {
		c, err := auditlog.ReadCheckpoint(path)
		if err != nil {
			return trust, err
		}
		trust.Since = append(trust.Since, c)
	}
	return trust, nil
}

func (a *app) verifyAudit(ctx context.Context, export string, trust auditlog.Trust) (auditlog.Report, error) {
	if export != "" {
		f, err := os.Open(export)
		if err != nil {
			return auditlog.Report{}, err
		}
		defer f.Close()
		report, err := auditlog.VerifyExport(ctx, f, trust)
		if err != nil {
			err = fmt.Errorf("%s: %w", export, err)
		}
		return report, err
	}
	ctx, finish := a.withProgress(ctx)
	defer finish()
	report, err := call(ctx, a, adminapi.AuditVerify, trust)
	if !errors.Is(err, adminapi.ErrNotRunning) {
		return report, err
	}
	cfg, err := a.config()
	if err != nil {
		return report, err
	}
	return daemon.VerifyAudit(ctx, cfg, trust, func(int, int) {})
}

func printAuditReport(p *page, r auditlog.Report) {
	if r.OK {
		p.linef("The audit log is intact.")
	} else {
		p.linef("The audit log FAILED verification.")
	}
	for _, problem := range r.Problems {
		p.linef("problem: %s", problem.Message)
	}
	if r.Omitted > 0 {
		p.linef("problem: and %d more", r.Omitted)
	}
	p.row("entries", r.Entries)
	if r.Signed > 0 {
		p.row("signed", fmt.Sprintf("%d, at %s, by the audit key under %s", r.Signed, timeOf(r.SignedAt), r.SignedUnder))
		if r.Unsigned > 0 {
			p.row("not signed", fmt.Sprintf("%d after the last checkpoint; nothing vouches for them yet", r.Unsigned))
		}
	}
	if r.Store != nil {
		p.row("accounted for", fmt.Sprintf("%d certificates and %d changes of status", r.Store.Certificates, r.Store.StatusChanges))
	}
	for _, note := range r.Notes {
		p.linef("note: %s", note)
	}
}

func auditExportCommand(a *app) *cobra.Command {
	var out outputFile
	cmd := &cobra.Command{
		Use:     "export",
		Short:   "Write the whole log and its checkpoint, for verifying elsewhere",
		Example: "  epassca audit export --out audit.jsonl",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := a.client(cmd.Context())
			if err = errors.Join(err, out.check()); err != nil {
				return err
			}
			err = atomicfile.ReplaceFrom(out.path, 0o600, func(w io.Writer) error {
				if err := a.exportAudit(cmd.Context(), client, w); err != nil {
					return err
				}
				return out.check() // the export may have taken long
			})
			if err != nil {
				return err
			}
			return a.report(map[string]string{"export": out.path}, func(p *page) { p.linef("Wrote %s.", out.path) })
		},
	}
	out.addFlags(cmd, "the `file` for the export, in JSON Lines")
	required(cmd, "out")
	return cmd
}

// exportAudit reads the store itself if the daemon is not running, as it cannot after the loss of the token.
func (a *app) exportAudit(ctx context.Context, client *adminapi.Client, w io.Writer) error {
	err := adminapi.AuditExport.Call(ctx, client, adminapi.None{}, func(r io.Reader) error {
		_, err := io.Copy(w, r)
		return err
	})
	if !errors.Is(err, adminapi.ErrNotRunning) {
		return err
	}
	cfg, err := a.config()
	if err != nil {
		return err
	}
	return daemon.ExportAudit(ctx, cfg, w)
}

func auditCheckpointCommand(a *app) *cobra.Command {
	var out outputFile
	cmd := &cobra.Command{
		Use:     "checkpoint",
		Short:   "Save a signed checkpoint, to keep away from the appliance for 'audit verify --since'",
		Example: "  epassca audit checkpoint --out january.checkpoint",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := out.check(); err != nil {
				return err
			}
			c, err := call(cmd.Context(), a, adminapi.AuditCheckpoint, adminapi.None{})
			if err == nil {
				err = out.write(c.Encode(), 0o644)
			}
			if err != nil {
				return err
			}
			return a.report(c, func(p *page) { p.linef("Wrote %s, which covers %d entries.", out.path, c.Size) })
		},
	}
	out.addFlags(cmd, "the `file` for the checkpoint")
	required(cmd, "out")
	return cmd
}

func auditResumeCommand(a *app) *cobra.Command {
	var in adminapi.Resumption
	cmd := &cobra.Command{
		Use:   "resume",
		Short: "Accept a log that was altered or rolled back, so that it is signed again",
		Long: `Accept the log as it now is, after the daemon has stopped signing it. Export it first, as evidence. The break is
recorded, every later verification mentions it, and checkpoints saved before it go on contradicting the log.`,
		Example: "  epassca audit resume --reason 'database put back from the snapshot of 3 March'",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			c, err := call(cmd.Context(), a, adminapi.AuditResume, in)
			if err != nil {
				return err
			}
			return a.report(c, func(p *page) { p.linef("The log is signed again, with %d entries. Save a new checkpoint.", c.Size) })
		},
	}
	cmd.Flags().StringVar(&in.Reason, "reason", "", "what happened, for the log")
	required(cmd, "reason")
	return cmd
}
