package e2e

import "testing"

func TestHoldersClientsAcrossReleases(t *testing.T) {
	t.Parallel()
	a, first := staffed{Appliance: Blank(t)}, FirstRelease(t)
	a.Program = first
	a.Init("--softhsm")
	a.Start()
	a.Run("program", "keygen", "--out", "tax")
	a.Run("program", "add", "tax", "--from", "tax", "--origin", "https://tax.example")
	a.Write("ticket", []byte(a.Run("program", "ticket", "--from", "tax")))
	a.Write("secrets.json", []byte(`{"password": "paddle orchard violet drum", "new_password": "paddle orchard violet drum"}`))
	changes := [][]string{a.holder("renew", "maple"), a.holder("passwd", "maple"), a.holder("set-recovery", "maple", "--new-code")}
	changeAll := func(client string) {
		a.Program = client
		for _, change := range changes {
			a.Run(change...)
		}
	}
	a.Program = Binary(t)
	a.Run(a.holder("register", "maple", "--ticket-file", "ticket")...)
	changeAll(Binary(t))

	a.Stop()
	a.Configure("epass", "renew_after_percent = 0")
	a.Start()
	changeAll(first)
	a.Program = Binary(t)
	a.Run(a.holder("login", "maple")...)
	a.Program = first
	a.Run(a.holder("login", "maple")...)
	for _, change := range changes {
		a.refused(1, "use a newer epassca", change...)
	}
	changeAll(Binary(t))
	a.Run("audit", "verify")
}
