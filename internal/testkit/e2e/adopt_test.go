package e2e

import (
	"bytes"
	"crypto/x509"
	"math/big"
	"path/filepath"
	"testing"

	"github.com/epassca/epassca/internal/pki/pkifile"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// TestAdoptingManual follows docs/adopting.md with a root that 'openssl ca' has run, and goes on through its life.
func TestAdoptingManual(t *testing.T) {
	t.Parallel()
	a := Blank(t)
	a.Env = []string{
		"SOFTHSM2_CONF=" + a.Path("softhsm.conf"), "EPASSCA_PIN=123456", "TOKEN_URI=pkcs11:token=ca?module-path=" + softhsmtest.Library(t),
		"PUBLIC_URL=" + a.PublicURL, "EPASS_URL=" + a.EpassURL,
	}
	a.sh(`mkdir tokens; echo "directories.tokendir = $PWD/tokens" > softhsm.conf
		softhsm2-util --init-token --free --label ca --pin 123456 --so-pin 654321
		. ` + filepath.Join(Root(), "internal/testkit/e2e/testdata/oldca.sh"))
	ocsp := func(name string) string {
		return "openssl ocsp -CAfile old/ca.pem -issuer old/ca.pem -url $PUBLIC_URL/ocsp -cert " + name + ".pem"
	}
	a.follow("adopting.md", map[string]func(){"serve": func() {
		a.Start()
		a.says("404", "curl -sS -o /dev/null -w '%{http_code}' $PUBLIC_URL/crl/root-1-full.crl")
		a.says("warning: root-1 has no CRLs", "epassca status")
		a.says(`(?s)would add 8 .*serial 7: no file.*Have http://old.example/ca.crl serve .*/root-1-full.crl`, "epassca cert import --openssl-dir old --dry-run")
		a.says("unauthorized", ocsp("01"))
	}})
	for name, want := range map[string]string{
		"00": "good", "01": "good", "03": "good", "05": "good", "long": "good",
		"02": "revoked.*keyCompromise", "04": "revoked.*certificateHold", "06": "revoked.*superseded",
	} {
		a.says("(?s)Response verify OK.*pem: "+want, ocsp(name)+" 2>&1")
	}
	a.says("unauthorized", ocsp("07"))
	const verify = "openssl verify -CAfile old/ca.pem -crl_check -CRLfile crl.pem "
	a.sh(verify + "00.pem 03.pem")
	a.says("certificate revoked", verify+"02.pem")
	a.says("compromised key", "epassca cert issue --profile server --csr 02.csr")

	old, issuing, before, after := a.certificate("old/ca.pem"), a.certificate("ca/issuing.pem"), a.crl("old/crl.pem"), a.crl("crl.pem")
	if !bytes.Equal(issuing.RawIssuer, old.RawSubject) || !bytes.Equal(after.RawIssuer, old.RawSubject) ||
		string(issuing.AuthorityKeyId) != "\x01\x02" || string(after.AuthorityKeyId) != "\x01\x02" {
		t.Error("the name or the key identifier was not copied")
	}
	if after.Number.Cmp(new(big.Int).Add(before.Number, big.NewInt(1))) <= 0 {
		t.Errorf("the CRL number went from %d to %d", before.Number, after.Number)
	}

	// A revocation after the backup comes back from the CRL, whose number does not fit in 64 bits.
	a.register()
	a.sh(`epassca verify --anchor old/ca.pem chain.pem
		epassca backup --out backup
		epassca cert revoke 00 --reason superseded
		epassca crl publish root-1-full
		curl -fsS -O $PUBLIC_URL/crl/root-1-full.crl`)
	a.Stop()
	a.sh("mv ca lost; epassca restore --from backup --token $TOKEN_URI --crl root-1-full.crl")
	a.Start()
	a.says("(?s)pem: revoked.*superseded", ocsp("00"))
	a.sh(`epassca ca rollover root --out root-2.pem
		epassca ca rollover issuing
		epassca cert issue --profile server --csr 01.csr --chain --out new.pem
		openssl verify -CAfile old/ca.pem -untrusted new.pem new.pem
		epassca audit verify`)
}

func (a *Appliance) crl(name string) *x509.RevocationList {
	ders, err := pkifile.ReadCRLs(a.Path(name))
	Must(a.t, err)
	list, err := x509.ParseRevocationList(ders[0])
	Must(a.t, err)
	return list
}
