//go:build manual

package admin

import (
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// Only packaging/build sets the tag, so that the Markdown and YAML libraries stay out of the daemon.
func init() { register(manualCommand) }

func manualCommand(*app) *cobra.Command {
	return &cobra.Command{
		Use:     "manual DIRECTORY VERSION",
		Short:   "Write the man pages",
		Example: "  epassca manual man1 1.0.0",
		Hidden:  true,
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.DisableAutoGenTag = true
			return doc.GenManTree(root, &doc.GenManHeader{Section: "1", Source: "epassca " + args[1], Manual: "epassca manual"}, args[0])
		},
	}
}
