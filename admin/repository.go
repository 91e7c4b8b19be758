package admin

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/token/envelope"
)

func init() {
	register(func(a *app) *cobra.Command {
		return group("repository", "Manage the key that holders' accounts are sealed to", rotateCommand(a), repositoryStatusCommand(a))
	})
}

func repositoryAlgorithms() []string {
	return []string{string(envelope.HPKE), string(envelope.RSAOAEP)}
}

func rotateCommand(a *app) *cobra.Command {
	var in adminapi.RotateRequest
	var kind envelope.Kind
	var noWait bool
	cmd := &cobra.Command{
		Use:   "rotate",
		Short: "Move every account to a new key, while the service runs",
		Long: `Make a new repository key in the token and seal every account to it. The daemon does the work, and goes on
with it after this command ends, after a restart and after a loss of the token. While a rotation is unfinished,
this command follows it and makes no further key.

The old key stays in the token, since earlier backups need it, until --destroy-old. Even that leaves
a key that you made yourself.`,
		Example: `  epassca repository rotate --dir ca
  epassca repository rotate --dir ca --algorithm rsa-oaep
  epassca repository rotate --dir ca --destroy-old`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if in.Algorithm = string(kind); in.DestroyOld && kind != "" {
				return usagef("--destroy-old makes no key, so it takes no --algorithm")
			}
			rotation, err := call(cmd.Context(), a, adminapi.RepositoryRotate, in)
			if err != nil {
				return err
			}
			status := rotation.RepositoryStatus
			for _, warning := range rotation.Warnings {
				a.notef("%s", warning)
			}
			if !in.DestroyOld {
				a.notef("save the token again now: without the new key, no later backup can be restored")
			}
			if !noWait {
				if status, err = a.followRotation(cmd.Context(), status); err != nil {
					a.notef("the rotation goes on whenever the daemon runs; see 'epassca repository status'")
					return err
				}
			}
			if err := a.reportRepository(status); err != nil || status.State != "stopped" {
				return err
			}
			return errReported
		},
	}
	f := cmd.Flags()
	f.Var(parsed(&kind, "algorithm", "", envelope.ParseKind), "algorithm", "hpke-p256 or rsa-oaep, in place of repository.algorithm")
	f.BoolVar(&noWait, "no-wait", false, "return once the rotation has begun")
	f.BoolVar(&in.DestroyOld, "destroy-old", false, "do not rotate: destroy the retired keys, and with them the accounts in earlier backups")
	tokenKeyFlag(cmd, &in.TokenKey)
	completeWith(cmd, "algorithm", repositoryAlgorithms)
	return cmd
}

func (a *app) followRotation(ctx context.Context, status epass.RepositoryStatus) (_ epass.RepositoryStatus, err error) {
	bar, finish := a.withProgress(ctx)
	defer finish()
	for err == nil && status.State == "rotating" {
		adminapi.ReportProgress(bar, int(min(status.Done, status.Accounts)), int(status.Accounts))
		select {
		case <-ctx.Done():
			return status, ctx.Err()
		case <-time.After(200 * time.Millisecond):
		}
		status, err = call(ctx, a, adminapi.RepositoryStatus, adminapi.None{})
	}
	return status, err
}

func repositoryStatusCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "status",
		Short:   "Show the repository's keys and how far a rotation has come",
		Example: "  epassca repository status --dir ca",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := call(cmd.Context(), a, adminapi.RepositoryStatus, adminapi.None{})
			if err != nil {
				return err
			}
			return a.reportRepository(status)
		},
	}
}

func (a *app) reportRepository(s epass.RepositoryStatus) error {
	return a.report(s, func(p *page) {
		p.row("KEY", "ALGORITHM", "STATE", "RETIRED")
		for _, k := range s.Keys {
			p.row(k.Name, k.Algorithm, k.State, timeOf(k.Retired))
		}
		switch s.State {
		case "rotating":
			p.linef("Rotating: %d of %d accounts done.", min(s.Done, s.Accounts), s.Accounts)
		case "stopped":
			p.linef("The rotation has stopped: %d accounts do not open, among them %s.", s.Unreadable, strings.Join(s.UnreadableMBUNs, ", "))
			p.linef("Run 'epassca repository rotate' to try them again. If they are damaged, remove them with 'epassca account erase' first.")
		default:
			p.linef("All accounts (%d) are sealed to the current key.", s.Accounts)
		}
		if slices.ContainsFunc(s.Keys, func(k epass.RepositoryKey) bool { return k.State == "released" }) {
			p.linef("A released key is one that you made. It is no longer needed, and is yours to destroy with the token's tools.")
		}
		if slices.ContainsFunc(s.Keys, func(k epass.RepositoryKey) bool { return k.State == "retired" }) {
			p.linef("Backups from before a key was retired need it. Once you keep none, run 'epassca repository rotate --destroy-old'.")
		}
	})
}
