package hsm_test

import (
	"encoding/asn1"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"

	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// pkcs11-tool cannot make these keys.
func TestInspectKeyRefusesOneThatIsNotPrivateSensitiveOrForSigning(t *testing.T) {
	c := softhsmtest.NewToken(t)
	t.Setenv("SOFTHSM2_CONF", filepath.Join(c.SoftHSMDir, "softhsm2.conf"))
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	p, attr := pkcs11.New(softhsmtest.Library(t)), pkcs11.NewAttribute
	check(p.Initialize())
	slots, err := p.GetSlotList(true)
	check(err)
	s, err := p.OpenSession(slots[0], pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
	check(errors.Join(err, p.Login(s, pkcs11.CKU_USER, c.PIN)))
	curve, err := asn1.Marshal(asn1.ObjectIdentifier{1, 2, 840, 10045, 3, 1, 7})
	check(err)
	flags := map[string]uint{"CKA_PRIVATE": pkcs11.CKA_PRIVATE, "CKA_SENSITIVE": pkcs11.CKA_SENSITIVE, "CKA_SIGN": pkcs11.CKA_SIGN}
	for lacking := range flags {
		private := []*pkcs11.Attribute{attr(pkcs11.CKA_TOKEN, true), attr(pkcs11.CKA_ID, lacking)}
		public := append([]*pkcs11.Attribute{attr(pkcs11.CKA_EC_PARAMS, curve)}, private...)
		for name, flag := range flags {
			private = append(private, attr(flag, name != lacking))
		}
		_, _, err = p.GenerateKeyPair(s, []*pkcs11.Mechanism{pkcs11.NewMechanism(pkcs11.CKM_EC_KEY_PAIR_GEN, nil)}, public, private)
		check(err)
	}
	check(p.Finalize())
	p.Destroy()

	token := softhsmtest.OpenConfig(t, c)
	for lacking := range flags {
		if _, err := token.InspectKey("", []byte(lacking), true); err == nil || !strings.Contains(err.Error(), lacking+" is not true") {
			t.Errorf("without %s: %v", lacking, err)
		}
	}
}
