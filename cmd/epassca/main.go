// Command epassca is a certificate authority appliance whose keys live in a PKCS#11 token.
package main

import (
	"fmt"
	"os"

	"github.com/epassca/epassca/admin"
	"github.com/epassca/epassca/internal/base/harden"
)

func main() {
	// Most commands hold a PIN, a password or a key at some point, so none is left out.
	if err := harden.Process(); err != nil {
		fmt.Fprintln(os.Stderr, "epassca: warning: cannot turn core dumps off:", err)
	}
	os.Exit(admin.Main(os.Args[1:]))
}
