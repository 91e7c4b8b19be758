package softhsmtest

import (
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/hsm"
)

// RawSignRate returns how many signatures a second SoftHSM makes with a new key, when each of the
// callers has a session of its own and nothing is queued or verified. It runs for the given time.
// It sets an environment variable, so a parallel test cannot call it.
func RawSignRate(t testing.TB, alg hsm.Algorithm, callers int, d time.Duration) float64 {
	t.Helper()
	c := NewToken(t)
	token := OpenConfig(t, c)
	_, err := token.GenerateKey([]byte("raw"), "raw", alg, hsm.Sign)
	must(t, err)
	must(t, token.Close())

	t.Setenv("SOFTHSM2_CONF", filepath.Join(c.SoftHSMDir, "softhsm2.conf"))
	ctx := pkcs11.New(copyLibrary(t, tempDir(t)))
	if ctx == nil {
		t.Fatal("cannot load SoftHSM")
	}
	must(t, ctx.Initialize())
	defer func() { must(t, ctx.Finalize()) }()
	slots, err := ctx.GetSlotList(true)
	must(t, err)
	sessions := make([]pkcs11.SessionHandle, callers)
	for i := range sessions {
		sessions[i], err = ctx.OpenSession(slots[0], pkcs11.CKF_SERIAL_SESSION) // the free slot is listed last
		must(t, err)
	}
	must(t, ctx.Login(sessions[0], pkcs11.CKU_USER, c.PIN))
	must(t, ctx.FindObjectsInit(sessions[0], []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY)}))
	keys, _, err := ctx.FindObjects(sessions[0], 1)
	must(t, err)
	must(t, ctx.FindObjectsFinal(sessions[0]))

	mechanism := []*pkcs11.Mechanism{pkcs11.NewMechanism(pkcs11.CKM_RSA_PKCS, nil)}
	if alg == hsm.P256 || alg == hsm.P384 {
		mechanism[0].Mechanism = pkcs11.CKM_ECDSA
	}
	digest := []byte("thirty-two bytes, as of a digest")
	var made atomic.Int64
	var group sync.WaitGroup
	start := time.Now()
	for _, session := range sessions {
		group.Go(func() {
			for first := true; first || time.Since(start) < d; first = false {
				err := ctx.SignInit(session, mechanism, keys[0])
				if err == nil {
					_, err = ctx.Sign(session, digest)
				}
				if err != nil {
					t.Errorf("signing: %v", err)
					return
				}
				made.Add(1)
			}
		})
	}
	group.Wait()
	return float64(made.Load()) / time.Since(start).Seconds()
}
