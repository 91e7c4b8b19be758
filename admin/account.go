package admin

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/ca"
	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

func init() { register(accountCommand) }

func accountCommand(a *app) *cobra.Command {
	var reason ca.Reason
	command := func(verb, short string, op adminapi.Op[adminapi.AccountRequest, epass.Account]) *cobra.Command {
		return &cobra.Command{
			Use: verb + " MBUN", Short: short, Args: cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
			Example: "  epassca account " + verb + " 7f3a9c41d2e85b06a1c4f09e3b7d5a28",
			RunE: func(cmd *cobra.Command, args []string) error {
				account, err := call(cmd.Context(), a, op, adminapi.AccountRequest{MBUN: args[0], Reason: reason.String()})
				if err != nil {
					return err
				}
				return a.report(account, func(p *page) { printAccount(p, account) })
			},
		}
	}
	revoke := command("revoke", "Revoke a holder's epass for good", adminapi.AccountRevoke)
	revoke.Example += " --reason privilegeWithdrawn"
	revoke.Flags().Var(parsed(&reason, "reason", ca.Unspecified.String(), ca.ParseReason), "reason",
		"one of RFC 5280's, such as keyCompromise or privilegeWithdrawn")
	completeWith(revoke, "reason", ca.ReasonNames)
	unlock := command("unlock", "End an account's lockouts and open its questions again", adminapi.AccountUnlock)
	unlock.Long = `End an account's lockouts, forget its wrong guesses and open its questions again.

Under a quorum this only ends a present wait and keeps the counts, once until the holder next succeeds. A second
time, or opening closed questions, needs approval and then does all of the above.`
	return group("account", "Manage holders' accounts by MBUN",
		command("show", "Show an account's standing and lockouts", adminapi.AccountShow),
		command("suspend", "Put a holder's epass on hold", adminapi.AccountSuspend),
		command("release", "Release a holder's epass from hold", adminapi.AccountRelease),
		revoke,
		unlock,
		command("erase", "Erase a revoked or expired account; its certificates' status stays", adminapi.AccountErase),
	)
}

func printAccount(p *page, account epass.Account) {
	standing := account.Standing
	if account.Standing == "revoked" {
		standing += " (" + account.Reason + ")"
	}
	if account.Erased {
		standing += ", account erased"
	}
	p.row("MBUN", account.MBUN)
	p.row("standing", standing)
	p.row("serial", account.Serial)
	p.row("not after", timeOf(account.NotAfter))
	p.row("certificates", account.Certificates)
	if !account.LoginLockedUntil.IsZero() {
		p.row("login", "locked until "+timeOf(account.LoginLockedUntil))
	}
	switch {
	case account.QuestionsClosed:
		p.row("questions", fmt.Sprintf("closed after %d wrong guesses", account.WrongAnswers))
	case !account.RecoveryLockedUntil.IsZero():
		p.row("questions", "locked until "+timeOf(account.RecoveryLockedUntil))
	}
}
