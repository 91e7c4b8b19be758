package admin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/testkit/e2e"
)

// verifier runs the built command.
type verifier string

func (binary verifier) run(t *testing.T, args ...string) (status int, stdout, stderr string) {
	t.Helper()
	cmd := exec.Command(string(binary), append([]string{"verify"}, args...)...)
	var out, errOut bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &errOut
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errOut.String()
}

func TestVerify(t *testing.T) {
	binary := verifier(filepath.Join(t.TempDir(), "epassca"))
	if out, err := exec.Command("go", "build", "-o", string(binary), "../cmd/epassca").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	t.Run("PKITS", binary.testPKITS)
	t.Run("OpenSSL", binary.testOpenSSL)
}

func (binary verifier) testPKITS(t *testing.T) {
	dir := e2e.SharedData(t, "pkits") + "/"
	data, err := os.ReadFile(dir + "cases.json")
	if err != nil {
		t.Fatal(err)
	}
	var cases []struct {
		Test, Cert                    string
		Valid                         bool
		Intermediates, CRLs, Policies []string
		CheckRevocation               bool `json:"check_revocation"`
		RequireExplicitPolicy         bool `json:"require_explicit_policy"`
		InhibitPolicyMapping          bool `json:"inhibit_policy_mapping"`
		InhibitAnyPolicy              bool `json:"inhibit_any_policy"`
	}
	if err := json.Unmarshal(data, &cases); err != nil || len(cases) == 0 {
		t.Fatalf("%d cases: %v", len(cases), err)
	}
	// An invalid case must fail for the reason that its section is about.
	rules := map[string]string{
		"1": "signature algorithm", "2": "validity", "3": "no-path", "4": "revocation", "5": "revocation basic-constraints",
		"6": "basic-constraints path-length", "7": "key-usage revocation", "8": "policy", "9": "policy", "10": "policy-mapping",
		"11": "policy", "12": "policy", "13": "name-constraints", "14": "revocation", "15": "revocation", "16": "critical-extension",
	}
	for _, c := range cases {
		args := []string{
			"--json", "--offline", "--at=2023-11-14T00:00:00Z", "--anchor", dir + "certs/TrustAnchorRootCertificate.crt",
			fmt.Sprint("--no-revocation=", !c.CheckRevocation), fmt.Sprint("--require-explicit-policy=", c.RequireExplicitPolicy),
			fmt.Sprint("--inhibit-policy-mapping=", c.InhibitPolicyMapping), fmt.Sprint("--inhibit-any-policy=", c.InhibitAnyPolicy),
		}
		for prefix, values := range map[string][]string{"--untrusted=" + dir + "certs/": c.Intermediates, "--crl=" + dir + "crls/": c.CRLs, "--policy=": c.Policies} {
			for _, value := range values {
				args = append(args, prefix+value)
			}
		}
		status, stdout, stderr := binary.run(t, append(args, dir+"certs/"+c.Cert)...)
		var got struct {
			Valid bool
			Rule  string
		}
		ok := json.Unmarshal([]byte(stdout), &got) == nil
		switch {
		case c.Valid && strings.Contains(c.Cert, "DSA"):
			ok = ok && status == 1 && strings.Contains(stderr, "DSA is not supported")
		case c.Valid:
			ok = ok && status == 0 && got.Valid
		default:
			ok = ok && status == 1 && got.Rule != "" && strings.Contains(rules[strings.Split(c.Test, ".")[1]], got.Rule)
		}
		if !ok {
			t.Errorf("%s %s: exit %d\n%s%s", c.Test, c.Cert, status, stdout, stderr)
		}
	}
}

func (binary verifier) testOpenSSL(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	repository := httptest.NewServer(http.FileServer(http.Dir(dir)))
	defer repository.Close()
	script := exec.Command("sh", "-ec", `
		new() { name=$1; shift; openssl req -x509 -config config -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $name.key -out $name.pem "$@"; }
		printf '[req]\ndistinguished_name=dn\n[dn]\n[ca]\ndefault_ca=d\n[d]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=9\n' >config
		: >index
		CA="-addext basicConstraints=critical,CA:TRUE -addext certificatePolicies=2.999.1"
		new root -subj /CN=Root $CA
		new ca -subj /CN=CA -CA root.pem -CAkey root.key $CA -addext crlDistributionPoints=URI:$URL/root.crl
		new ee -subj "/CN=EE$(printf '\033')[2J" -CA ca.pem -CAkey ca.key -addext certificatePolicies=2.999.1 \
			-addext crlDistributionPoints=URI:$URL/ca.crl -addext "authorityInfoAccess=caIssuers;URI:$URL/ca.pem"
		new old -subj /CN=Old -CA root.pem -CAkey root.key -sha1
		cat ca.pem ee.pem >chain.pem
		cat old.pem ee.pem >two.pem
		for ca in root ca; do openssl ca -config config -cert $ca.pem -keyfile $ca.key -gencrl -out $ca.crl; done
		openssl ca -config config -cert ca.pem -keyfile ca.key -revoke ee.pem -crl_reason superseded
		openssl ocsp -issuer ca.pem -cert ee.pem -index index -CA ca.pem -rsigner ca.pem -rkey ca.key -ndays 1 -respout revoked.ocsp`)
	script.Env = append(os.Environ(), "URL="+repository.URL)
	if out, err := script.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, c := range []struct {
		args   string
		status int
		want   string
	}{
		{"--untrusted ca.pem ee.pem", 0, "policies: 2.999.1"},
		{"chain.pem", 0, `0  /CN=EE\x1B[2J`},
		{"--allow-host 127.0.0.1 --crl-only ee.pem", 0, "good by CRL"},
		{"--offline --crl root.crl --crl ca.crl --json chain.pem", 0, `"status": "crl"`},
		{"--untrusted ee.key --untrusted config chain.pem", 0, "passing over ee.key: the file holds a private key"},
		{"--policy 2.999.2 chain.pem", 0, "supports no policy given"},
		{"--no-revocation --allow-legacy old.pem", 0, "status not checked"},
		{"--no-revocation old.pem", 1, "hint: --allow-legacy"},
		{"--policy 2.999.2 --require-explicit-policy chain.pem", 1, "[policy]"},
		{"ee.pem", 1, "--allow-host"},
		{"--offline chain.pem", 1, "unknown revocation status"},
		{"--ocsp-response revoked.ocsp --json chain.pem", 1, `"reason": "superseded"`},
		{"--at 2001-01-01T00:00:00Z chain.pem", 1, "not valid until"},
		{"--crl ca.pem chain.pem", 1, "not a CRL"},
		{"--untrusted absent chain.pem", 1, "no such file"},
		{"two.pem", 1, "not one chain"},
		{"ee.key", 1, "holds a private key"},
		{"", 2, "1 arg"},
		{"--at today ee.pem", 2, "--at"},
		{"--policy any ee.pem", 2, "--policy"},
		{"--allow-host http://a.example ee.pem", 2, "--allow-host"},
		{"--crl-only --no-revocation ee.pem", 2, "crl-only"},
	} {
		status, stdout, stderr := binary.run(t, strings.Fields("--anchor root.pem "+c.args)...)
		if all := stdout + stderr; status != c.status || !strings.Contains(all, c.want) || strings.ContainsRune(all, 0x1b) {
			t.Errorf("%s: exit %d, want %d and %q\n%s", c.args, status, c.status, c.want, all)
		}
	}
}
