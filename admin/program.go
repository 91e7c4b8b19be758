package admin

import (
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/operator/adminapi"
	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/program"
)

func init() { register(programCommand) }

func programCommand(a *app) *cobra.Command {
	return group("program", "Register the programs that send holders, and make their keys and tickets",
		programKeygenCommand(a), programAddCommand(a), programListCommand(a), programSetCommand(a),
		programSwitchCommand(a, "disable", "Stop a program's tickets at once, and take it off the public list", adminapi.ProgramDisable),
		programSwitchCommand(a, "enable", "Put a disabled program back in service", adminapi.ProgramEnable),
		programReplaceKeysCommand(a), programTicketCommand(a))
}

func programKeygenCommand(a *app) *cobra.Command {
	var dir string
	cmd := &cobra.Command{
		Use:   "keygen",
		Short: "Make a program's keys and certificate requests (run by the program)",
		Long: `Make a program's signing and encryption keys, each with a certificate request. The CA's operator needs only
the two .csr files; the .key files stay with the program.`,
		Example: "  epassca program keygen --out tax",
		Args:    cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if dir == "" {
				return usagef("--out needs a directory")
			}
			if err := program.GenerateKeys(dir); err != nil {
				return err
			}
			requests := []string{holderapi.SigningFiles.Request, holderapi.EncryptionFiles.Request}
			return a.report(map[string]any{"directory": dir, "requests": requests}, func(p *page) {
				p.linef("Made two keys in %s. The CA's operator needs %s and %s for:", dir, requests[0], requests[1])
				p.linef("  epassca program add NAME --from %s --origin URL", dir)
			})
		},
	}
	directoryFlag(cmd, &dir, "out", "the `directory` to write to")
	return cmd
}

func directoryFlag(cmd *cobra.Command, dir *string, name, usage string) {
	cmd.Flags().StringVar(dir, name, "", usage)
	required(cmd, name)
	_ = cmd.MarkFlagDirname(name) // fails only for an undefined flag
}

func programTicketCommand(a *app) *cobra.Command {
	var dir string
	var options program.TicketOptions
	cmd := &cobra.Command{
		Use:   "ticket",
		Short: "Print one ticket (run by the program)",
		Example: `  epassca program ticket --from tax > ticket
  epassca program ticket --from tax --recover 7f3a9c41d2e85b06a1c4f09e3b7d5a28 > ticket`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("recover") && options.RecoverMBUN == "" {
				return usagef("--recover needs an MBUN")
			}
			keys, err := program.LoadKeys(dir)
			if err != nil {
				return err
			}
			ticket, err := keys.Ticket(options)
			if err != nil {
				return err
			}
			return a.report(map[string]string{"ticket": ticket}, func(p *page) { p.linef("%s", ticket) })
		},
	}
	directoryFlag(cmd, &dir, "from", "the program's `directory`")
	cmd.Flags().StringVar(&options.RecoverMBUN, "recover", "", "make a recovery ticket for the holder of this `MBUN`, who has forgotten the username")
	cmd.Flags().DurationVar(&options.Lifetime, "lifetime", 5*time.Minute, "how long it is good for, at most 10m")
	return cmd
}

func programSettingsFlags(cmd *cobra.Command, s *epass.ProgramSettings) {
	cmd.Flags().StringVar(&s.NameEnglish, "name-en", "", "the `name` that holders see in English")
	cmd.Flags().StringVar(&s.NameFrench, "name-fr", "", "the `name` that holders see in French")
	cmd.Flags().IntVar(&s.DailyQuota, "daily-quota", 0, "the `number` of epasses that its tickets may make in a day, in UTC; 0 for no limit")
	cmd.Flags().BoolVar(&s.RecoveryTickets, "recovery-tickets", false, "permit tickets that name the MBUN of a holder who has forgotten the username; under a quorum, with approval")
}

func programSetCommand(a *app) *cobra.Command {
	var s epass.ProgramSettings
	cmd := &cobra.Command{
		Use:   "set NAME",
		Short: "Change a program's display names, its permission or its quota",
		Example: `  epassca program set tax --name-fr "Impôts"
  epassca program set tax --recovery-tickets=false`,
		Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeProgram,
		RunE: func(cmd *cobra.Command, args []string) error {
			p, err := call(cmd.Context(), a, adminapi.ProgramSet, adminapi.ProgramSetRequest{
				Name: args[0], NameEnglish: ifGiven(cmd, "name-en", &s.NameEnglish), NameFrench: ifGiven(cmd, "name-fr", &s.NameFrench),
				RecoveryTickets: ifGiven(cmd, "recovery-tickets", &s.RecoveryTickets), DailyQuota: ifGiven(cmd, "daily-quota", &s.DailyQuota),
			})
			if err != nil {
				return err
			}
			return a.reportProgram(p, "")
		},
	}
	programSettingsFlags(cmd, &s)
	cmd.MarkFlagsOneRequired("name-en", "name-fr", "recovery-tickets", "daily-quota")
	return cmd
}

func ifGiven[T any](cmd *cobra.Command, flag string, value *T) *T {
	if !cmd.Flags().Changed(flag) {
		return nil
	}
	return value
}

func programSwitchCommand(a *app, verb, short string, op adminapi.Op[adminapi.ProgramName, epass.Program]) *cobra.Command {
	return &cobra.Command{
		Use: verb + " NAME", Short: short, Example: "  epassca program " + verb + " tax",
		Args: cobra.ExactArgs(1), ValidArgsFunction: a.completeProgram,
		RunE: func(cmd *cobra.Command, args []string) error {
			p, err := call(cmd.Context(), a, op, adminapi.ProgramName{Name: args[0]})
			if err != nil {
				return err
			}
			return a.reportProgram(p, fmt.Sprintf("The program %s is %sd.", p.Name, verb))
		},
	}
}

func programListCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the programs", Example: "  epassca program list --json", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			programs, err := call(cmd.Context(), a, adminapi.ProgramList, adminapi.None{})
			if err != nil {
				return err
			}
			list := make([]programReport, len(programs))
			for i, p := range programs {
				list[i] = describeProgram(p)
			}
			return a.report(map[string]any{"programs": list}, func(p *page) {
				p.row("NAME", "STATE", "ORIGIN", "KEYS UNTIL", "RECOVERY TICKETS", "DAILY QUOTA")
				for _, r := range list {
					p.row(r.Name, r.state(), r.Origin, dateOf(r.NotAfter), r.permission(), r.quota())
				}
			})
		},
	}
}

func (a *app) completeProgram(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
	if len(args) == 0 {
		programs, _ := call(cmd.Context(), a, adminapi.ProgramList, adminapi.None{}) // with no daemon there is nothing to offer
		for _, p := range programs {
			names = append(names, p.Name)
		}
	}
	return names, cobra.ShellCompDirectiveNoFileComp
}

// programReport is a program without its certificates.
type programReport struct {
	epass.ProgramSettings
	Disabled bool      `json:"disabled"`
	NotAfter time.Time `json:"not_after"`
}

func describeProgram(p epass.Program) programReport {
	return programReport{ProgramSettings: p.ProgramSettings, Disabled: p.Disabled, NotAfter: p.NotAfter}
}

func (r programReport) state() string {
	return map[bool]string{true: "disabled", false: "enabled"}[r.Disabled]
}

func (r programReport) permission() string {
	return map[bool]string{true: "yes", false: "no"}[r.RecoveryTickets]
}

func (r programReport) quota() string {
	if r.DailyQuota == 0 {
		return "none"
	}
	return strconv.Itoa(r.DailyQuota)
}

func (a *app) reportProgram(program epass.Program, headline string) error {
	r := describeProgram(program)
	return a.report(r, func(p *page) {
		if headline != "" {
			p.linef("%s", headline)
		}
		p.row("name", r.Name)
		p.row("state", r.state())
		p.row("origin", r.Origin)
		p.row("in English", r.NameEnglish)
		p.row("in French", r.NameFrench)
		p.row("recovery tickets", r.permission())
		p.row("daily quota", r.quota())
		p.row("keys until", dateOf(r.NotAfter))
	})
}
