package admin

import (
	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/daemon/demo"
)

func init() { register(demoCommand) }

func demoCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "demo",
		Short: "Go through the life of an epass on a throwaway appliance",
		Long: `Go through the life of an epass, from a program's ticket to its revocation, showing each command.
The demo runs a real daemon on free loopback ports with a throwaway SoftHSM token, and removes it all afterwards.`,
		Example: "  epassca demo",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return demo.Run(cmd.Context(), a.stdout) },
	}
}
