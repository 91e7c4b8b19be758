package admin

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/epass/holder"
)

func init() { register(holderCommand) }

func holderCommand(a *app) *cobra.Command {
	cmd := group("holder", "Use an epass as its holder does",
		holderRegisterCommand(a),
		holderLoginCommand(a, "login", "Sign in, and renew the epass if that is due", (*holder.Client).Login),
		holderLoginCommand(a, "renew", "Replace the key and the certificate now; the MBUN stays", (*holder.Client).Renew),
		holderPasswdCommand(a), holderSetRecoveryCommand(a), holderRecoverCommand(a), holderRevokeCommand(a), holderQuestionsCommand(a))
	cmd.Long = `Use an epass as its holder does. Keys are made and opened here, and no private key is written anywhere.

Secrets are asked for at a terminal. A script gives them with --secrets, a JSON file with any of:

  {"password": "...", "new_password": "...", "recovery_code": "...",
   "answers": {"animal": "heron", "chore": "raking", "craft": "mosaic", "night": "barn", "scent": "cedar"}}

Every change is signed with the epass's key. Once this client has been used with an account, epassca's first release
can still sign in to it, recover it and revoke it, but cannot renew it or change its password or recovery data.`
	return cmd
}

const holderExample = "--url https://epass.example --ca root.pem --username maple"

func holderRegisterCommand(a *app) *cobra.Command {
	h := &holderRun{app: a}
	cmd := h.command("register", "Get a new epass with a program's ticket", func() (err error) {
		r := holder.Registration{Username: h.username, RecoveryCode: holder.NewRecoveryCode()}
		if r.Ticket, err = h.ticket(true); err != nil {
			return err
		}
		if r.Password, err = h.newPassword("password", h.secrets.Password); err != nil {
			return err
		}
		if r.Answers, err = h.newAnswers(); err != nil {
			return err
		}
		e, err := h.client.Register(h.ctx, r)
		return h.finish("Registered.", e, r.RecoveryCode, err)
	})
	cmd.Example += " --ticket-file ticket"
	h.ticketFlag(cmd, "a `file` with the program's ticket, or - for standard input")
	h.questionsFlag(cmd, "choose recovery questions at the terminal, as well as getting a recovery code")
	h.outFlag(cmd)
	return cmd
}

func holderLoginCommand(a *app, verb, short string, open func(*holder.Client, context.Context, string, string) (*holder.Epass, error)) *cobra.Command {
	h := &holderRun{app: a}
	cmd := h.command(verb, short, func() error {
		password, err := h.password()
		if err != nil {
			return err
		}
		e, err := open(h.client, h.ctx, h.username, password)
		if err == nil && e.Renewed {
			return h.finish("Signed in, and renewed the epass.", e, "", nil)
		}
		return h.finish("Signed in.", e, "", err)
	})
	h.outFlag(cmd)
	return cmd
}

func holderPasswdCommand(a *app) *cobra.Command {
	h := &holderRun{app: a}
	cmd := h.command("passwd", "Change the password", func() error {
		password, err := h.password()
		if err != nil {
			return err
		}
		newPassword, err := h.newPassword("new_password", h.secrets.NewPassword)
		if err != nil {
			return err
		}
		e, err := h.client.ChangePassword(h.ctx, h.username, password, newPassword)
		return h.finish("Changed the password.", e, "", err)
	})
	cmd.Long = "Change the password. The key stays: if someone else knew the old password, run 'epassca holder renew' too."
	return cmd
}

func holderSetRecoveryCommand(a *app) *cobra.Command {
	h := &holderRun{app: a}
	var data holder.RecoveryData
	var newCode bool
	cmd := h.command("set-recovery", "Get a new recovery code, or change the questions and answers", func() error {
		password, err := h.password()
		if err != nil {
			return err
		}
		if newCode {
			data.RecoveryCode = holder.NewRecoveryCode()
		}
		if h.questions {
			if data.Answers, err = h.newAnswers(); err != nil {
				return err
			}
		}
		e, err := h.client.ChangeRecovery(h.ctx, h.username, password, data)
		if err == nil && newCode {
			h.noteOldCode(e)
		}
		return h.finish("Changed the recovery data.", e, data.RecoveryCode, err)
	})
	cmd.Long = `Get a new recovery code, or change the questions and answers.

The old code can still revoke the epass for 30 days. If someone else has seen it, use it with 'epassca holder recover'
instead, which ends it at once.`
	cmd.Example += " --new-code"
	cmd.Flags().BoolVar(&newCode, "new-code", false, "replace the recovery code")
	h.questionsFlag(cmd, "replace the questions and answers, from --secrets or at the terminal")
	cmd.Flags().BoolVar(&data.RemoveAnswers, "no-questions", false, "remove the questions, and rely on the recovery code")
	cmd.MarkFlagsOneRequired("new-code", "questions", "no-questions")
	cmd.MarkFlagsMutuallyExclusive("questions", "no-questions")
	return cmd
}

func holderRecoverCommand(a *app) *cobra.Command {
	h := &holderRun{app: a}
	cmd := h.command("recover", "Set a new password with the recovery code or the answers", func() (err error) {
		r := holder.Recovery{NewRecoveryCode: holder.NewRecoveryCode()}
		if r.Ticket, err = h.ticket(false); err != nil {
			return err
		}
		if r.Proof, err = h.proof(r.Ticket); err != nil {
			return err
		}
		if r.NewPassword, err = h.newPassword("new_password", h.secrets.NewPassword); err != nil {
			return err
		}
		e, err := h.client.Recover(h.ctx, r)
		if err == nil && r.RecoveryCode == "" {
			h.noteOldCode(e)
		}
		return h.finish("Recovered. The old certificate is revoked.", e, r.NewRecoveryCode, err)
	})
	cmd.Long = `Set a new password with the recovery code or the answers. This makes a new key, certificate and recovery code
under the same MBUN, and revokes the old certificate.

If the username is forgotten too, a program can give a recovery ticket. --username is then the new one.`
	cmd.Example += "\n" + cmd.Example + "-2 --ticket-file ticket"
	h.ticketFlag(cmd, "a `file` with a program's recovery ticket, or - for standard input")
	h.proofFlags(cmd)
	h.outFlag(cmd)
	return cmd
}

func holderRevokeCommand(a *app) *cobra.Command {
	h := &holderRun{app: a}
	cmd := h.command("revoke", "End the epass for good, with the recovery code or the answers", func() error {
		proof, err := h.proof("")
		if err != nil {
			return err
		}
		if h.secretsFile == "" {
			if err := a.confirm(h.ctx, "This cannot be undone. Revoke the epass?"); err != nil {
				return err
			}
		}
		cert, err := h.client.Revoke(h.ctx, proof)
		if err != nil {
			return err
		}
		return h.finish("Revoked.", &holder.Epass{MBUN: cert.Subject.CommonName, Certificate: cert}, "", nil)
	})
	cmd.Long = `End the epass for good, with the recovery code or the answers.

If someone has replaced your code, yours still works here for 30 days, with the username that you had.`
	h.proofFlags(cmd)
	return cmd
}

func holderQuestionsCommand(a *app) *cobra.Command {
	h := &holderRun{app: a}
	cmd := &cobra.Command{
		Use:   "questions",
		Short: "List the recovery questions and their answers, or those of one account",
		Example: `  epassca holder questions --url https://epass.example --ca root.pem --lang fr
  epassca holder questions ` + holderExample,
	}
	h.attach(cmd, func() error {
		ticket, err := h.ticket(false)
		if err != nil {
			return err
		}
		var options *holder.RecoveryOptions
		if h.username == "" && ticket == "" {
			options, err = h.client.RecoveryOptions(h.ctx)
		} else {
			options, err = h.accountQuestions(ticket)
		}
		if err != nil {
			return err
		}
		if !options.ByAnswers {
			a.notef("this service does not allow recovery by questions")
		}
		return a.report(options, func(p *page) {
			for _, q := range options.Questions {
				p.linef("%s: %s", q.ID, h.inLanguage(q.English, q.French))
				for _, answer := range q.Answers {
					p.row("", answer.ID, h.inLanguage(answer.English, answer.French))
				}
			}
		})
	})
	h.ticketFlag(cmd, "a `file` with a recovery ticket, in place of --username")
	h.languageFlag(cmd)
	return cmd
}
