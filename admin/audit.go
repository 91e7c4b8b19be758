package admin

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/adminapi"
	"github.com/epassca/epassca/internal/printable"
)

func init() {
	register(func(a *app) *cobra.Command { return group("audit", "Read the audit log", auditListCommand(a)) })
}

func auditListCommand(a *app) *cobra.Command {
	var in adminapi.AuditRequest
	cmd := &cobra.Command{
		Use:   "list",
		Short: "Print the audit log, oldest first; with --json, as JSON Lines",
		Example: `  epassca audit list
  epassca audit list --from 1000 --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			for {
				log, err := call(cmd.Context(), a, adminapi.AuditList, in)
				if err != nil || len(log.Entries) == 0 {
					return err
				}
				for _, e := range log.Entries {
					if err := a.printAuditEntry(e); err != nil {
						return err
					}
					in.From = e.Index + 1
				}
			}
		},
	}
	cmd.Flags().Uint64Var(&in.From, "from", 0, "start at the entry with this `index`")
	return cmd
}

func (a *app) printAuditEntry(e adminapi.AuditEntry) error {
	if a.json {
		return json.NewEncoder(a.stdout).Encode(e)
	}
	words := []string{fmt.Sprint(e.Index), timeOf(e.Time), e.Actor, e.Action}
	for _, key := range slices.Sorted(maps.Keys(e.Detail)) {
		words = append(words, key+"="+e.Detail[key])
	}
	_, err := fmt.Fprintln(a.stdout, printable.Line(strings.Join(words, " ")))
	return err
}
