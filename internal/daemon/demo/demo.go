// Package demo tells the story of an epass with the real commands, on an appliance that it throws away.
package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/epassca/epassca/hsm"
)

// Run returns an error if any step does not go as told.
func Run(ctx context.Context, out io.Writer) error {
	if _, err := hsm.SoftHSMModule(); err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	addresses, err := freeAddresses(3)
	if err != nil {
		return err
	}
	// A reader that goes away, as head does, or a terminal that closes, must not leave the daemon behind.
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGPIPE, syscall.SIGHUP)
	defer stop()
	dir, err := os.MkdirTemp("", "epassca-demo-")
	if err != nil {
		return err
	}
	fmt.Fprintf(out, "The life of an epass, in %s\n", dir)
	s := &stage{ctx: ctx, out: out, self: self, dir: dir}
	tell(s, "http://"+addresses[0], "https://"+addresses[1], addresses[2])
	s.stop()
	if err := errors.Join(s.err, os.RemoveAll(dir)); err != nil {
		return err
	}
	fmt.Fprintln(out, "\nEvery step worked. The daemon is stopped, and its directory and token are removed.")
	return nil
}

func tell(s *stage, publicURL, epassURL, programAddress string) {
	holder := "--url " + epassURL + " --ca ca/root.pem --secrets secrets.json --username"
	verify := "verify --anchor ca/root.pem --untrusted ca/issuing.pem"

	s.step("An operator makes an appliance. Its keys are generated in a PKCS#11 token and never leave it.")
	s.run("init --dir ca --softhsm --public-url %s --epass-url %s", publicURL, epassURL)
	s.serve("ca")

	s.step("A government program makes its keys, and the operator admits it.")
	s.run("program keygen --out tax")
	s.run("program add tax --dir ca --from tax --origin http://%s", programAddress)

	s.step("The program has identified someone. It gives them a ticket that does not say who they are.")
	s.run("program ticket --from tax > ticket")

	s.step("The holder trades the ticket for an epass, whose only name is a meaningless number.")
	s.write("secrets.json", fmt.Sprintf(`{"password": %q}`, rand.Text()))
	s.run("holder register %s holder --ticket-file ticket", holder)

	s.step("A ticket works once.")
	s.refused("has been used", 0, "holder register %s another --ticket-file ticket", holder)

	s.step("The holder logs in from anywhere, with nothing but the username and the password.")
	s.run("holder login %s holder --out epass.pem", holder)

	s.step("A relying party checks the epass by OCSP, and then by CRL.")
	s.run("%s epass.pem", verify)
	s.run("%s --crl-only epass.pem", verify)

	s.step("Someone else uses the program's Address Change Online service, as they would in a browser.")
	s.do(func() error { return s.changeAddress(programAddress, epassURL) })

	s.step("The form that they signed can be checked offline, years later.")
	s.run("evidence verify --anchor ca/root.pem evidence.jws")

	s.step("The operator revokes the first epass.")
	s.run("cert revoke epass.pem --dir ca --reason keyCompromise")

	s.step("OCSP says so at once and the CRL a moment later, and the holder can no longer log in.")
	s.refused("keyCompromise", 0, "%s epass.pem", verify)
	s.refused("keyCompromise", patience, "%s --crl-only epass.pem", verify)
	s.refused("revoked", 0, "holder login %s holder", holder)
}
