package programs

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"testing"

	"github.com/epassca/epassca/epass"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

func TestKeysInAToken(t *testing.T) {
	config := softhsmtest.NewToken(t)
	softhsmtest.Tool(t, config, "--keypairgen", "--key-type", "EC:prime256v1", "--id", "01", "--usage-sign")
	// The encryption key has to sign once, for its certificate request.
	softhsmtest.Tool(t, config, "--keypairgen", "--key-type", "EC:prime256v1", "--id", "02", "--usage-sign", "--usage-derive")
	token := softhsmtest.OpenConfig(t, config)
	signer := func(id byte) crypto.Signer { return must(token.Signer([]byte{id}, must(token.PublicKey([]byte{id})))) }
	request := func(id byte) []byte {
		return must(x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{}, signer(id)))
	}

	s := newWorld(t).site("moves")
	s.replaceKeys(signer(1), must(token.KeyExchanger([]byte{2}, signer(2).Public())), epass.ProgramKeys{Signing: request(1), Encryption: request(2)})
	u := s.user()
	a := u.enrol("1")
	u.approve(u.post("/sign", "text", "signed"), a)
	equal(t, "the form", s.evidenceOf("pid-1")[1].Value("text"), "signed")
}
