package e2e

import (
	"bytes"
	"encoding/asn1"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/pki/pkifile"
)

// sh runs a script that has to succeed, with epassca on its PATH.
func (a *Appliance) sh(script string) string {
	a.t.Helper()
	return a.MustTool("sh", "-ec", fmt.Sprintf("PATH=%q:$PATH\n%s", filepath.Dir(Binary(a.t)), script)).Output()
}

// says requires that a script's output matches, however the script ends.
func (a *Appliance) says(pattern, script string) {
	a.t.Helper()
	if out := a.sh("set +e\n" + script + "\ntrue"); !regexp.MustCompile("(?m)" + pattern).MatchString(out) {
		a.t.Errorf("%s\ndid not say %q:\n%s", script, pattern, out)
	}
}

// follow runs the sh blocks of a page in docs/. At a comment "test: NAME" it calls that hook.
func (a *Appliance) follow(page string, hooks map[string]func()) {
	text, err := os.ReadFile(filepath.Join(Root(), "docs", page))
	Must(a.t, err)
	for _, step := range regexp.MustCompile("(?s)```sh\n(.*?)```|<!-- test: (.*?) -->").FindAllStringSubmatch(string(text), -1) {
		if step[2] == "" {
			a.sh(step[1])
		} else {
			hooks[step[2]]()
			delete(hooks, step[2])
		}
	}
	if len(hooks) > 0 {
		a.t.Fatalf("%s lacks %d of its hooks", page, len(hooks))
	}
}

// register gets an epass into epass.pem.
func (a *Appliance) register() {
	a.t.Helper()
	a.sh(`epassca program keygen --out tax
		epassca program add tax --from tax --origin https://tax.example
		epassca program ticket --from tax > ticket
		echo '{"password": "a lantern over the quiet harbour"}' > secrets.json
		epassca holder register --url ` + a.EpassURL + ` --ca ca/root.pem --username holder --ticket-file ticket --secrets secrets.json --out chain.pem
		openssl x509 -in chain.pem -out epass.pem`)
}

// bundle returns the serials in one of the published .p7c files, as OpenSSL reads it.
func (a *Appliance) bundle(name string) (serials []string) {
	a.t.Helper()
	a.sh("curl -sS " + a.PublicURL + "/ca/" + name + " | openssl pkcs7 -inform DER -print_certs -out bundle.pem")
	certs, err := pkifile.ReadCertificates(a.Path("bundle.pem"))
	Must(a.t, err)
	for _, cert := range certs {
		serials = append(serials, cert.SerialNumber.String())
	}
	return serials
}

const otherParties = `
ec='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
openssl req -config $CNF -section bridge_req -x509 -extensions bridge_root -newkey rsa:2048 -nodes -keyout bridge.key -out bridge.pem
openssl req -config $CNF -section partner_req -x509 -extensions partner_root $ec -keyout partner.key -out partner.pem
certify() { openssl x509 -in $2.pem -CA $1.pem -CAkey $1.key -clrext -extfile $CNF -extensions $1_to_$2 -out $1-to-$2.pem; }
certify bridge partner
certify partner bridge
user() { openssl req -new $ec -keyout user.key -subj "$2" | POLICY=$3 HOST=$4 openssl x509 -req -CA partner.pem -CAkey partner.key -extfile $CNF -extensions user -out $1.pem; }
user partner-user '/C=US/O=u.s.  government/CN=user' 2.999.70 agency.gov
user outside '/C=US/O=Someone Else/CN=user' 2.999.70 agency.gov
user excluded '/C=US/O=U.S. Government/OU=Contractors/CN=user' 2.999.70 agency.gov
user commercial '/C=US/O=U.S. Government/CN=user' 2.999.70 agency.com
user unmapped '/C=US/O=U.S. Government/CN=user' 2.999.80 agency.gov
user any '/C=US/O=U.S. Government/CN=user' 2.5.29.32.0 agency.gov
touch bridge.index partner.index
` + otherCRLs

const otherCRLs = `
for ca in bridge partner; do openssl ca -config $CNF -name $ca -gencrl | openssl crl -outform DER -out $ca.crl; done
`

const allCRLs = `
for url in $OTHERS/bridge.crl $OTHERS/partner.crl $PUBLIC/crl/root-1-arl.crl $PUBLIC/crl/issuing-1-p0.crl; do
	curl -sS $url | openssl crl -inform DER
done > crls.pem
`

// TestThreeParties follows docs/bridge.md, with an RSA bridge and a partner that OpenSSL makes.
func TestThreeParties(t *testing.T) {
	t.Parallel()
	a := NewAppliance(t).Start()
	others := httptest.NewServer(http.FileServer(http.Dir(a.Work)))
	defer others.Close()
	testdata := filepath.Join(Root(), "internal", "testkit", "e2e", "testdata")
	a.Env = []string{"CNF=" + filepath.Join(testdata, "bridge.cnf"), "OTHERS=" + others.URL, "PUBLIC=" + a.PublicURL, "POLICY=2.999", "HOST=unused"}
	a.sh(otherParties)
	a.MustTool("javac", "-d", ".", filepath.Join(testdata, "Judge.java"))
	a.register()
	a.sh("cp ca/root.pem root-1.pem")

	const (
		openssl     = allCRLs + "openssl verify -crl_check_all -CRLfile crls.pem -explicit_policy "
		theirView   = openssl + "-CAfile partner.pem -untrusted partner-to-bridge.pem -untrusted from-bridge.pem -untrusted ca/issuing.pem -policy %s epass.pem"
		javaView    = "java Judge crl %s partner.pem epass.pem ca/issuing.pem from-bridge.pem partner-to-bridge.pem"
		ourView     = "epassca verify --anchor ca/root.pem --untrusted to-bridge.pem --untrusted bridge-to-partner.pem --untrusted partner-to-bridge.pem "
		ourOpenSSL  = openssl + "-policy 2.999.1 -CAfile ca/root.pem -untrusted to-bridge.pem -untrusted bridge-to-partner.pem "
		bridgeSigns = "openssl x509 -req -in ours.csr -CA bridge.pem -CAkey bridge.key -extfile $CNF "
	)
	var issued, received string
	a.follow("bridge.md", map[string]func(){
		"the bridge answers": func() {
			a.says("verify OK", "openssl req -in ours.csr -noout -verify")
			a.says("key identifier 0B41D6E001, and ours is", bridgeSigns+"-extensions partner_to_bridge -out wrong.pem; epassca cross import wrong.pem")
			a.says("but the name /CN=Other", bridgeSigns+"-extensions bridge_to_us -subj /CN=Other -out wrong.pem; epassca cross import wrong.pem")
			a.says("name and key of one of our CAs", "epassca cross import bridge-to-partner.pem")
			a.says("^epassca: this is the appliance's own", "epassca cross import ca/issuing.pem")
			a.sh(bridgeSigns + "-extensions bridge_to_us -out from-bridge.pem")
		},
		"joined": func() {
			// Someone who trusts only the partner's root accepts an epass, under the mapped policy alone.
			a.says("epass.pem: OK", fmt.Sprintf(theirView, "2.999.70"))
			a.says("^valid", fmt.Sprintf(javaView, "2.999.70"))
			a.says("no explicit policy", fmt.Sprintf(theirView, "2.999.80"))
			a.says("^INVALID_POLICY", fmt.Sprintf(javaView, "2.999.80"))

			// And the reverse.
			a.says("^policies: 2.999.1$", ourView+"partner-user.pem")
			a.says("partner-user.pem: OK", ourOpenSSL+"partner-user.pem")
			a.says("^valid", "java Judge crl 2.999.1 ca/root.pem partner-user.pem bridge-to-partner.pem to-bridge.pem")
			for file, rule := range map[string]string{"outside": "permitted", "excluded": "excluded", "commercial": "permitted", "unmapped": "policy", "any": "policy"} {
				a.says("^epassca: .*"+rule, ourView+file+".pem")
				a.says("^error .*"+rule, ourOpenSSL+file+".pem")
			}

			ours, theirs, bridge := a.certificate("to-bridge.pem"), a.certificate("from-bridge.pem"), a.certificate("bridge.pem")
			if !bytes.Equal(ours.RawSubject, bridge.RawSubject) || !bytes.Equal(ours.SubjectKeyId, bridge.SubjectKeyId) {
				t.Error("the bridge's name or key identifier was not copied")
			}
			issued, received = ours.SerialNumber.String(), theirs.SerialNumber.String()
			expect(t, "in the SIA bundle", slices.Contains(a.bundle("root-1-issued.p7c"), issued), true)
			expect(t, "in the AIA bundle", slices.Contains(a.bundle("root-1.p7c"), received), true)

			var pair struct {
				ToUs asn1.RawValue `asn1:"tag:0"`
				ByUs asn1.RawValue `asn1:"tag:1"`
			}
			der, err := os.ReadFile(a.Path("bridge.cp"))
			Must(t, err)
			if _, err := asn1.Unmarshal(der, &pair); err != nil || !bytes.Equal(pair.ToUs.Bytes, theirs.Raw) || !bytes.Equal(pair.ByUs.Bytes, ours.Raw) {
				t.Errorf("the pair is wrong: %v", err)
			}
			a.says(`(?s)federal-bridge +issued +active.*federal-bridge +received +active`, "epassca cross list")
			a.says(`"/C=US/O=U.S. Government/CN=Pont fédéral" -> "/O=epassca/CN=Root CA 1"`, "cat trust.dot")
			a.says("cross-certificate federal-bridge .received. expires on", "epassca status")

			// The bridge's path length of 2 allows one link between roots, and not two.
			expect(t, "after one rollover", strings.Contains(a.sh("epassca ca rollover root"), "does not reach"), false)
			a.says("^note: federal-bridge's certificate for root-1 does not reach", "epassca ca rollover root")
			a.says("^warning: .*have it certify root-3", "epassca status")
		},
	})

	a.says("cessationOfOperation", ourView+"partner-user.pem")
	a.says("to-bridge.pem: revoked", "openssl ocsp -CAfile ca/root.pem -issuer root-1.pem -cert to-bridge.pem -url $PUBLIC/ocsp")
	Eventually(t, func() error {
		if out := a.Run("crl", "show", "root-1-arl"); !strings.Contains(out, "cessationOfOperation") {
			return fmt.Errorf("not on the ARL: %s", out)
		}
		return nil
	})
	a.says("certificate revoked", ourOpenSSL+"partner-user.pem")
	expect(t, "still published", slices.Contains(a.bundle("root-1-issued.p7c"), issued) || slices.Contains(a.bundle("root-1.p7c"), received), false)

	a.sh("openssl ca -config $CNF -name bridge -revoke from-bridge.pem" + otherCRLs)
	a.says("certificate revoked", fmt.Sprintf(theirView, "2.999.70"))
	a.says("^REVOKED at 2", fmt.Sprintf(javaView, "2.999.70"))
}
