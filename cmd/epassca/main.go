// Command epassca is a certificate authority appliance whose keys live in a PKCS#11 token.
package main

import (
	"os"

	"github.com/epassca/epassca/admin"
)

func main() { os.Exit(admin.Main(os.Args[1:])) }
