package admin

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/epassca/epassca/internal/daemon"
	"github.com/epassca/epassca/internal/store/namedkey"
)

// tokenKeyFlag refuses an empty name, which is what an unset shell variable gives, and would have a key made.
func tokenKeyFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().Var(parsed(name, "key", "", func(s string) (string, error) {
		if s == "" {
			return "", usagef("give a label or a PKCS#11 URI")
		}
		return s, nil
	}), "token-key", "make no key: take the one in the token that has this label or PKCS#11 URI")
}

// readKeys fills in o.Keys from init's --key flags.
func readKeys(o *daemon.InitOptions, flags []string) error {
	o.Keys = map[string]string{}
	for _, flag := range flags {
		role, name, _ := strings.Cut(flag, "=")
		switch {
		case !slices.Contains(namedkey.Roles, role) || name == "":
			return usagef("--key takes ROLE=LABEL or ROLE=URI, and the roles are %s", strings.Join(namedkey.Roles, ", "))
		case o.Keys[role] != "":
			return usagef("--key names the %s key twice", role)
		case o.SoftHSM:
			return usagef("--softhsm makes an empty token, so --key goes with --token")
		case (role == namedkey.Root && (o.Subordinate || o.Adopt != nil)) || (role == namedkey.OCSPRoot && o.Subordinate):
			return usagef("with --subordinate or --adopt no root is made, so there is no use for --key %s", role)
		}
		o.Keys[role] = name
	}
	// A signer that init made would have an id that follows from the operator's, as might another appliance's.
	if o.Keys[namedkey.Backup] != "" && o.Keys[namedkey.BackupSigning] == "" {
		return usagef("--key backup needs --key backup-signing too")
	}
	return nil
}
