package admin

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/internal/base/fault"
	"github.com/epassca/epassca/internal/config"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/pki/agreement"
	"github.com/epassca/epassca/internal/pki/pkifile"
)

func init() {
	register(func(a *app) *cobra.Command {
		return group("cross", "Cross-certify with a bridge or another PKI", crossRequestCommand(a), crossImportCommand(a),
			crossIssueCommand(a), crossListCommand(a), crossExportCommand(a), crossRevokeCommand(a))
	})
}

func crossRequestCommand(a *app) *cobra.Command {
	var out signedOutput
	var in adminapi.Signing
	cmd := &cobra.Command{
		Use:   "request",
		Short: "Write the PKCS#10 request with which a partner certifies us",
		Example: `  epassca cross request --out to-bridge.csr
  epassca cross request --ceremony request.json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			in.Ceremony = out.offline()
			return callSigning(cmd.Context(), a, adminapi.CrossRequest, in, out.file())
		},
	}
	out.addFlags(cmd, "the `file` for the request, in PEM")
	cmd.Flags().StringVar(&in.CA, "ca", "", "the `name` of the CA to be certified, if not the newest root")
	return cmd
}

func crossImportCommand(a *app) *cobra.Command {
	var in adminapi.Import
	cmd := &cobra.Command{
		Use:   "import FILE...",
		Short: "Check and publish the certificate that a partner issued to us",
		Long: `Check that a partner's certificate is for our name and key, and publish it in our AIA bundle. Its signature is
verified if the partner's own certificate is among the files, or we have certified the partner.`,
		Example: "  epassca cross import from-bridge.cer bridge.cer --name federal-bridge",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) (err error) {
			if in.Certificates, err = readCertificateFiles(paths); err != nil {
				return err
			}
			imported, err := call(cmd.Context(), a, adminapi.CrossImport, in)
			if err != nil {
				return err
			}
			for _, note := range imported.Notes {
				a.notef("%s", note)
			}
			return a.report(imported, func(p *page) {
				p.linef("Published the cross-certificate from %s.", imported.Name)
				p.sentences(imported.Meaning)
			})
		},
	}
	cmd.Flags().StringVar(&in.Name, "name", "", "what to call the partner; by default, what it is called already, or its common name")
	return cmd
}

func crossIssueCommand(a *app) *cobra.Command {
	var out signedOutput
	var in ca.CrossOrder
	var partnerFile string
	cmd := &cobra.Command{
		Use:   "issue",
		Short: "Certify a partner under an agreement",
		Example: `  epassca cross issue --agreement bridge.toml --partner bridge.csr --dry-run
  epassca cross issue --agreement bridge.toml --partner bridge.csr --out to-bridge.pem`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			op, file := adminapi.CrossIssue, out.file()
			if in.Ceremony = out.offline(); in.DryRun {
				op, file = adminapi.CrossPlan, &outputFile{}
			} else if file.path == "" {
				return usagef("give --out, or --ceremony if the root is offline, or --dry-run")
			}
			if err := file.check(); err != nil {
				return err
			}
			if in.Agreement, err = config.ReadTOML(in.AgreementFile); err != nil {
				return err
			}
			if in.Partner, err = pkifile.ReadRequestOrCertificate(partnerFile); err != nil {
				return err
			}
			outcome, err := call(cmd.Context(), a, op, in)
			if err != nil {
				return err
			}
			return a.reportOutcome(outcome.Outcome, file, outcome.Meaning...)
		},
	}
	f := cmd.Flags()
	f.StringVar(&in.AgreementFile, "agreement", "", "the agreement's `file`")
	f.StringVar(&partnerFile, "partner", "", "the `file` with the partner's PKCS#10 request or its CA certificate")
	f.BoolVar(&in.DryRun, "dry-run", false, "say what would be trusted, and sign nothing")
	f.StringVar(&in.Overrule, "overrule", "", "certify the key although the certificate with this `serial`, not a CA's, was revoked for its compromise")
	out.addFlags(cmd, "the `file` for the cross-certificate, in PEM")
	required(cmd, "agreement", "partner")
	return cmd
}

func (a *app) reportCrosses(list adminapi.Crosses) error {
	for _, note := range list.Notes {
		a.notef("%s", note)
	}
	return a.report(list, func(p *page) {
		p.row("NAME", "DIRECTION", "STATE", "EXPIRES", "SERIAL", "PARTNER")
		for _, c := range list.Crosses {
			partner := map[string]string{ca.Issued: c.Subject, ca.Received: c.Issuer}[c.Direction]
			p.row(c.Name, c.Direction, c.State, dateOf(c.NotAfter), c.Serial, partner)
		}
	})
}

func crossListCommand(a *app) *cobra.Command {
	var dot bool
	cmd := &cobra.Command{
		Use:   "list",
		Short: "List the cross-certificates in both directions, or draw the trust graph",
		Example: `  epassca cross list
  epassca cross list --dot | dot -Tsvg > trust.svg`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			list, err := call(cmd.Context(), a, adminapi.CrossList, adminapi.None{})
			if err != nil {
				return err
			} else if !dot {
				return a.reportCrosses(list)
			}
			return a.report(list, func(p *page) { drawTrust(p, list) })
		},
	}
	cmd.Flags().BoolVar(&dot, "dot", false, "print the trust graph in Graphviz's DOT language")
	return cmd
}

// drawTrust draws an arrow from each issuer to its subject. Our CAs are filled, and what is not in force is dashed.
func drawTrust(p *page, list adminapi.Crosses) {
	quote := func(s string) string { return `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(s) + `"` }
	p.linef("digraph trust {")
	p.linef("  node [shape=box];")
	for _, e := range list.Hierarchy {
		p.linef("  %s [style=filled];", quote(e.Subject))
	}
	for _, e := range slices.Concat(list.Hierarchy, list.Crosses) {
		label, style := "until "+dateOf(e.NotAfter), "solid"
		if e.State != "active" {
			label, style = e.State, "dashed"
		}
		if e.Issuer != e.Subject {
			p.linef("  %s -> %s [label=%s, style=%s];", quote(e.Issuer), quote(e.Subject), quote(strings.TrimSpace(e.Name+" "+label)), style)
		}
	}
	p.linef("}")
}

func (a *app) completePartner(cmd *cobra.Command, _ []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	list, _ := call(cmd.Context(), a, adminapi.CrossList, adminapi.None{}) // with no daemon there is nothing to offer
	for _, c := range list.Crosses {
		names = append(names, c.Name)
	}
	return slices.Compact(names), cobra.ShellCompDirectiveNoFileComp
}

func crossExportCommand(a *app) *cobra.Command {
	var out outputFile
	cmd := &cobra.Command{
		Use:               "export NAME",
		Short:             "Write the newest certificates in force with a partner as a crossCertificatePair",
		Example:           "  epassca cross export federal-bridge --out bridge.cp",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completePartner,
		RunE: func(cmd *cobra.Command, args []string) error {
			list, err := call(cmd.Context(), a, adminapi.CrossList, adminapi.None{})
			if err != nil {
				return err
			}
			newest, serials := map[string][]byte{}, map[string]string{}
			for _, c := range list.Crosses {
				if c.Name != args[0] || c.State != "active" {
					continue
				}
				cert, err := pkifile.ParseCertificate([]byte(c.PEM))
				if err != nil {
					return err
				}
				newest[c.Direction], serials[c.Direction] = cert.Raw, c.Serial
			}
			if len(newest) == 0 {
				return fault.New(fault.NotFound, "unknown-partner", "no cross-certificate named %.64q is in force", args[0]).WithHint("see 'epassca cross list'")
			}
			if err := out.write(agreement.Pair(newest[ca.Received], newest[ca.Issued]), 0o644); err != nil {
				return err
			}
			return a.report(serials, func(p *page) {
				p.linef("Wrote %s, with %s.", out.path, map[int]string{1: "one direction only", 2: "both directions"}[len(newest)])
			})
		},
	}
	out.addFlags(cmd, "the `file` for the pair, in DER")
	required(cmd, "out")
	return cmd
}

func crossRevokeCommand(a *app) *cobra.Command {
	var reason ca.Reason
	cmd := &cobra.Command{
		Use:   "revoke NAME",
		Short: "Leave a partner: revoke what we issued to it, and stop publishing what it issued to us",
		Example: fmt.Sprintf(`  epassca cross revoke federal-bridge
  epassca cross revoke federal-bridge --reason %s`, ca.CACompromise),
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completePartner,
		RunE: func(cmd *cobra.Command, args []string) error {
			list, err := call(cmd.Context(), a, adminapi.CrossRevoke, adminapi.CrossRevocation{Name: args[0], Reason: reason.String()})
			if err != nil {
				return err
			}
			return a.reportCrosses(list)
		},
	}
	cmd.Flags().Var(parsed(&reason, "reason", ca.CessationOfOperation.String(), ca.ParseReason), "reason",
		"one of RFC 5280's; certificateHold suspends the partner, and removeFromCRL ends that")
	completeWith(cmd, "reason", ca.ReasonNames)
	return cmd
}
