package admin

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/base/atomicfile"
	"github.com/epassca/epassca/internal/operator/adminapi"
)

func init() { register(backupCommand) }

func backupCommand(a *app) *cobra.Command {
	var out outputFile
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Write an encrypted backup of the running appliance",
		Long: `Write all records, as they are at one moment, and the configuration to a file. The service goes on meanwhile.
The file is signed and encrypted with keys in the token. It holds no private key and no PIN, and is of no use
without the token: save that too, and keep the two apart.`,
		Example: "  epassca backup --dir ca --out monday.backup",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := a.client(cmd.Context())
			if err != nil {
				return err
			}
			if out.path == "" {
				return usagef("--out must name a file")
			} else if err := out.check(); err != nil {
				return err
			}
			sum, size := sha256.New(), int64(0)
			err = adminapi.BackupCreate.Call(cmd.Context(), client, adminapi.None{}, func(body io.Reader) error {
				return atomicfile.ReplaceFrom(out.path, 0o600, func(w io.Writer) (err error) {
					if size, err = io.Copy(io.MultiWriter(w, sum), body); err != nil {
						return fmt.Errorf("the backup broke off, and was not kept: %w", err)
					}
					return out.check() // the name may have been taken meanwhile
				})
			})
			if err != nil {
				return err
			}
			result := struct {
				File   string `json:"file"`
				Bytes  int64  `json:"bytes"`
				SHA256 string `json:"sha256"`
			}{out.path, size, hex.EncodeToString(sum.Sum(nil))}
			return a.report(result, func(p *page) {
				p.linef("Wrote %s: %d bytes, SHA-256 %s.", result.File, result.Bytes, result.SHA256)
				p.linef("It holds no keys and opens only with the token. Keep a copy of the token, apart from it.")
			})
		},
	}
	out.addFlags(cmd, "`file` to write the backup to")
	required(cmd, "out")
	return cmd
}
