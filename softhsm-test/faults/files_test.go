package faults

import (
	"cmp"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/epassca/epassca/internal/protocol/holderapi"
	"github.com/epassca/epassca/internal/testkit/e2e"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// powerShell is what > writes there.
func powerShell(text string) string {
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
	if err != nil {
		panic(err) // every character has an encoding
	}
	return wide
}

func mailed(text string) string {
	return "Here it is:\n\n>   " + strings.ReplaceAll(text, "\n", "\n>   ") + "\n-- \nRegards"
}

// forms returns a few far-apart forms of a file. Package pkifile's tests have the rest.
func forms(text string) map[string]string {
	all := map[string]string{"PowerShell": powerShell(text), "Notepad": "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n") + "\r\n"}
	if block, _ := pem.Decode([]byte(text)); block != nil {
		all["DER"], all["base64"], all["mail"] = string(block.Bytes), base64.StdEncoding.EncodeToString(block.Bytes), mailed(text)
	}
	return all
}

// desk runs commands on files that it rewrites.
type desk struct {
	*e2e.Appliance
	t *testing.T
}

func (d desk) read(name string) string {
	text, err := os.ReadFile(d.Path(name))
	must(d.t, err)
	return string(text)
}

func (d desk) sh(script string) {
	d.t.Helper()
	d.MustTool("sh", "-ec", "PATH="+filepath.Dir(e2e.Binary(d.t))+":$PATH\n"+script)
}

const newKey = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"

// refusesAKey puts a private key in the place of each file in turn.
func (d desk) refusesAKey(line string, files ...string) {
	d.t.Helper()
	key := d.read("key")
	for _, name := range files {
		clean := d.read(name)
		d.Write(name, []byte(powerShell(key)))
		if r := d.Try(strings.Fields(line)...); r.Status != 1 || !strings.Contains(r.Stderr, "private key") || strings.Contains(r.Output(), strings.Split(key, "\n")[2][:16]) {
			d.t.Errorf("%s, with a key as %s: %+v", line, name, r)
		}
		d.Write(name, []byte(clean))
	}
}

// changing matches what differs between two runs: times, serials, new certificates and tickets.
var changing = regexp.MustCompile(`\d{4}-\d\d-\d\d(T[\d:]+Z)?|[\w+/=.-]{24,}|(?s:-----BEGIN.*-----)`)

// same runs a command that can be repeated, with all its files in each form.
func (d desk) same(line string, files ...string) {
	d.t.Helper()
	result := func() string {
		r := d.Try(strings.Fields(line)...)
		return fmt.Sprint(r.Status, changing.ReplaceAllString(r.Output(), "_"))
	}
	want, clean := result(), map[string]string{}
	if want[0] != '0' {
		d.t.Fatalf("%s: %s", line, want)
	}
	for _, name := range files {
		clean[name] = d.read(name)
	}
	for _, form := range []string{"PowerShell", "Notepad", "DER", "base64", "mail", "clean"} {
		changed := false
		for name, text := range clean {
			other, ok := forms(text)[form]
			d.Write(name, []byte(cmp.Or(other, text)))
			changed = changed || ok
		}
		if changed {
			expect(d.t, line+", from "+form, result(), want)
		}
	}
	d.refusesAKey(line, slices.DeleteFunc(files, func(name string) bool { return strings.Contains(clean[name], "PRIVATE KEY") })...)
}

// once runs a command that cannot be repeated, on files that have been through both mail and PowerShell.
func (d desk) once(line string, files ...string) {
	d.t.Helper()
	d.refusesAKey(line, files...)
	for _, name := range files {
		text := d.read(name)
		if strings.HasPrefix(text, "-----BEGIN") {
			text = mailed(text)
		}
		d.Write(name, []byte(powerShell(text)))
	}
	d.Run(strings.Fields(line)...)
}

func TestFilesAsPeopleBringThem(t *testing.T) {
	t.Parallel()
	d := desk{e2e.NewAppliance(t), t}
	d.sh("openssl req -new " + newKey + " -keyout key -subj /CN=a.example -out csr")
	configuration := d.read("ca/epassca.toml")
	d.refusesAKey("serve", "ca/epassca.toml", "ca/softhsm/pin")
	for _, name := range []string{"ca/epassca.toml", "ca/softhsm/pin"} {
		d.Write(name, []byte(powerShell(d.read(name))))
	}
	d.Start()
	d.Write("partner.toml", []byte(agreement))
	d.Write("secrets.json", []byte("{\n\"password\": \"l'été à Rimouski, 1987\"\n}\n"))
	d.sh(`cp ca/root.pem ca/issuing.pem .
		epassca cert issue --profile server --csr csr --out cert.pem
		openssl x509 -in cert.pem -noout -serial | cut -d= -f2 >serials
		openssl crl2pkcs7 -nocrl -certfile issuing.pem -certfile root.pem -out bundle.p7b
		for crl in root-1-arl issuing-1-full; do curl -sSf ` + d.PublicURL + `/crl/$crl.crl | openssl crl -inform DER -out $crl.pem; done
		openssl req -x509 -key key -subj /O=Partner/CN=Root -days 3000 -out partner.pem
		epassca cross request --out ours.csr
		openssl x509 -req -in ours.csr -CA partner.pem -CAkey key -copy_extensions copy -out from-partner.pem
		epassca program keygen --out tax`)

	d.same("cert issue --profile server --csr csr --json", "csr")
	d.same("cert show cert.pem", "cert.pem")
	d.same("cert revoke cert.pem --dry-run", "cert.pem")
	d.same("cert revoke --from-file serials --dry-run", "serials")
	d.same("verify --offline --anchor root.pem --untrusted bundle.p7b --crl root-1-arl.pem --crl issuing-1-full.pem cert.pem",
		"root.pem", "bundle.p7b", "root-1-arl.pem", "issuing-1-full.pem", "cert.pem")
	d.same("cross issue --agreement partner.toml --partner partner.pem --dry-run", "partner.toml", "partner.pem")
	d.once("cross import from-partner.pem partner.pem", "from-partner.pem", "partner.pem")
	d.once("program add tax --from tax --origin https://tax.example", "tax/"+holderapi.SigningFiles.Request, "tax/"+holderapi.EncryptionFiles.Request)
	d.same("program ticket --from tax", "tax/"+holderapi.SigningFiles.Key, "tax/"+holderapi.SigningFiles.Certificate)
	d.sh("epassca program ticket --from tax | fold -w 72 >ticket")
	holder := " --url " + d.EpassURL + " --ca root.pem --username someone --secrets secrets.json"
	d.once("holder register --ticket-file ticket"+holder, "ticket", "secrets.json", "root.pem")
	d.Write("secrets.json", []byte(`{"password": "l'été à Rimouski, 1987"}`))
	d.Run(strings.Fields("holder login" + holder)...)

	d.sh("cp ca/root.pem .; epassca audit checkpoint --out checkpoint; epassca audit export --out export")
	d.Write("export", []byte(powerShell(d.read("export"))))
	d.same("audit verify --export export --anchor root.pem --since checkpoint", "root.pem", "checkpoint")
	d.MustTool("cp", "-r", filepath.Join(e2e.Root(), "program", "testdata"), "kept")
	d.same("evidence verify --anchor kept/root.pem kept/receipt-v1.jws", "kept/root.pem", "kept/receipt-v1.jws")

	d.Stop()
	d.Write("ca/epassca.toml", []byte(configuration))
	d.Configure("epass", `tls_certificate = "../tls.pem"`, `tls_key = "../tls.key"`)
	d.sh("openssl req -x509 -key key -subj /CN=tls -addext subjectAltName=IP:127.0.0.1 -out supplied.pem")
	d.Write("tls.pem", []byte(powerShell(mailed(d.read("supplied.pem")))))
	d.Write("tls.key", []byte(forms(d.read("key"))["DER"]))
	d.Start()
	d.Run(strings.Fields("holder login --tls-ca tls.pem" + holder)...)
}

func TestFilesOfAnOutsideOrOfflineRoot(t *testing.T) {
	t.Parallel()
	d := desk{e2e.NewAppliance(t, "--subordinate"), t}
	d.sh(`openssl req -x509 ` + newKey + ` -keyout key -subj /O=Parent/CN=Root -days 9000 -out parent.pem
		openssl x509 -req -in ca/issuing.csr -CA parent.pem -CAkey key -days 3000 -copy_extensions copy -out issuing.pem`)
	d.once("ca import issuing.pem parent.pem", "issuing.pem", "parent.pem")

	key := d.read("key")
	d = desk{e2e.Blank(t), t}
	d.Write("key", []byte(key))
	d.Env = []string{"SOFTHSM2_CONF=" + d.Write("softhsm2.conf", []byte("directories.tokendir = "+d.Path("tokens")+"\n"))}
	d.sh(`umask 077; mkdir tokens; echo 123456 | tee pin >root-pin
		for label in online root; do softhsm2-util --init-token --free --label $label --pin 123456 --so-pin 654321; done`)
	module := "?module-path=" + softhsmtest.Library(t)
	d.once("init --policy-oid 2.999.1 --public-url "+d.PublicURL+" --epass-url "+d.EpassURL+
		" --token pkcs11:token=online"+module+" --pin-file pin --root-token pkcs11:token=root"+module+" --root-pin-file root-pin", "pin", "root-pin")
	d.Start()
	d.Run("ceremony", "request", "--out", "request")
	d.same("ceremony show request", "request")
	d.once("ceremony sign request --yes --out result --pin-file root-pin --token pkcs11:token=root"+module, "request")
	d.once("ceremony import result", "result")
}

// Other tools' requests get a certificate or a reason, and the same one in any form.
func TestOtherToolsRequests(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob(filepath.Join(e2e.SharedData(t, "csr"), "*"))
	must(t, err)
	a, issued := e2e.NewAppliance(t).Start(), 0
	for _, path := range paths {
		data, err := os.ReadFile(path)
		must(t, err)
		text := string(data)
		if filepath.Ext(path) == ".der" {
			text = string(pem.EncodeToMemory(&pem.Block{Type: "NEW CERTIFICATE REQUEST", Bytes: data}))
		}
		issue := func(content string) e2e.Result {
			r := a.Try("cert", "issue", "--profile", "client", "--json", "--csr", a.Write("csr", []byte(content)))
			r.Stdout = changing.ReplaceAllString(r.Stdout, "_")
			return r
		}
		want := issue(string(data))
		if want.Status == 0 {
			issued++
		}
		t.Log(filepath.Base(path), want.Status, want.Stderr)
		expect(t, filepath.Base(path), issue(powerShell(mailed(text))), want)
	}
	if issued < len(paths)/2 {
		t.Errorf("only %d of %d requests were accepted", issued, len(paths))
	}
}
