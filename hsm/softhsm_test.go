package hsm_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/epassca/epassca/hsm"
	"github.com/epassca/epassca/internal/base/fault"
	softhsmtest "github.com/epassca/epassca/softhsm-test"
)

// The tests in this file use the installed library, which serves one directory at a time, so none is parallel.

func installed(t *testing.T, dir, label, pin string) hsm.Config {
	u, err := hsm.ParseURI("pkcs11:token=" + label)
	check(t, err)
	return hsm.Config{URI: u, PIN: pin, SoftHSMDir: dir, Timeout: time.Minute}
}

func tokenDirs(t *testing.T, dir string) []string {
	found, err := filepath.Glob(filepath.Join(dir, "tokens", "*"))
	check(t, err)
	return found
}

func TestCreateAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "é and a space", "softhsm")
	check(t, hsm.CreateSoftHSM(dir, "other", "other"))
	check(t, hsm.CreateSoftHSM(dir, "ca", "forgotten"))
	check(t, hsm.CreateSoftHSM(dir, "ca", "kept"))
	if info, err := os.Stat(dir); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the directory: %v, %v", info, err)
	}
	c := installed(t, dir, "ca", "kept")
	token := softhsmtest.OpenConfig(t, c)
	wantCode(t, hsm.CreateSoftHSM(dir, "ca", "while open"), "token-pin")
	public := generate(t, token, "k", hsm.P256, hsm.Sign)
	check(t, token.Close())
	// With only a private object, the token looks empty to whoever is not logged in.
	softhsmtest.Tool(t, c, "--token-label", "ca", "--delete-object", "--type", "pubkey", "--label", "k")

	wantCode(t, hsm.CreateSoftHSM(dir, "ca", "another"), "token-pin")
	check(t, os.WriteFile(filepath.Join(dir, "creating"), nil, 0o600))
	check(t, hsm.CreateSoftHSM(dir, "ca", "kept"))
	_, err := softhsmtest.OpenConfig(t, c).Signer([]byte("k"), public)
	check(t, err)
}

func TestCreateRefuses(t *testing.T) {
	dir := t.TempDir()
	for _, label := range []string{"", "ends ", "a\nb", strings.Repeat("x", 33)} {
		wantCode(t, hsm.CreateSoftHSM(dir, label, "1234"), "token-label")
	}
	wantCode(t, hsm.CreateSoftHSM(dir, "ca", "123"), "token-pin")
	for _, name := range []string{"a#b", "a=b", "a\nb"} {
		wantCode(t, hsm.CreateSoftHSM(filepath.Join(dir, name), "ca", "1234"), "softhsm-path")
	}
	t.Setenv("EPASSCA_SOFTHSM_MODULE", filepath.Join(dir, "absent.so"))
	wantCode(t, hsm.CreateSoftHSM(dir, "ca", "1234"), "token-module")
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

// killTest runs the calling test again in children, which repeat step until they are killed at a
// moment that differs for each. After each kill it calls recovered.
func killTest(t *testing.T, step func(dir string, round int), recovered func(dir string)) {
	if dir := os.Getenv("HSM_TEST_KILLED_IN"); dir != "" {
		for round := range 1000 {
			start := time.Now()
			step(dir, round)
			fmt.Println(time.Since(start))
		}
		return
	}
	const kills = 12
	for i := range kills {
		dir := t.TempDir()
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "HSM_TEST_KILLED_IN="+dir)
		out, err := child.StdoutPipe()
		check(t, err)
		check(t, child.Start())
		var first, second string
		_, _ = fmt.Fscan(out, &first, &second) // a failure shows as a bad duration
		round, err := time.ParseDuration(second)
		time.Sleep(round * time.Duration(i) / kills)
		check(t, child.Process.Kill())
		_ = child.Wait() // it was killed
		check(t, err)
		recovered(dir)
	}
}

func TestCreateSurvivesBeingKilled(t *testing.T) {
	killTest(t, func(dir string, round int) {
		check(t, hsm.CreateSoftHSM(dir, "ca", fmt.Sprint("pin ", round))) // replaces the empty token before it
	}, func(dir string) {
		check(t, hsm.CreateSoftHSM(dir, "ca", "final"))
		token := softhsmtest.OpenConfig(t, installed(t, dir, "ca", "final"))
		check(t, sign(t, newSigner(t, token, "k", hsm.P256)))
		check(t, token.Close())
		if found := tokenDirs(t, dir); len(found) != 1 {
			t.Errorf("a kill left %v", found)
		}
	})
}

func TestGenerateSurvivesBeingKilled(t *testing.T) {
	var token *hsm.Token
	killTest(t, func(dir string, round int) {
		if round == 0 {
			check(t, hsm.CreateSoftHSM(dir, "ca", "1234"))
			token = softhsmtest.OpenConfig(t, installed(t, dir, "ca", "1234"))
		}
		check(t, token.DestroyKey([]byte("k")))
		generate(t, token, "k", hsm.P256, hsm.Sign)
	}, func(dir string) {
		token := softhsmtest.OpenConfig(t, installed(t, dir, "ca", "1234"))
		check(t, token.DestroyKey([]byte("k")))
		check(t, sign(t, newSigner(t, token, "k", hsm.P256)))
		check(t, token.Close())
	})
}

// A process that dies in C_Login leaves the token's header empty.
func TestKeysSurviveAKillDuringLogin(t *testing.T) {
	dir := t.TempDir()
	check(t, hsm.CreateSoftHSM(dir, "ca", "first"))
	c := installed(t, dir, "ca", "first")
	token := softhsmtest.OpenConfig(t, c)
	public := generate(t, token, "k", hsm.P256, hsm.Sign)
	check(t, token.Close())
	for _, pin := range []string{"second", "third"} {
		check(t, os.Truncate(filepath.Join(tokenDirs(t, dir)[0], "token.object"), 0))
		token := softhsmtest.OpenConfig(t, c)
		_, err := token.Signer([]byte("k"), public)
		check(t, err)
		check(t, token.Close())

		// The saved header follows a change of PIN from the next Open on.
		softhsmtest.Tool(t, c, "--change-pin", "--new-pin", pin)
		c.PIN = pin
		check(t, softhsmtest.OpenConfig(t, c).Close())
	}
}

func TestACopyUsesItsOwnTokens(t *testing.T) {
	original, copied := filepath.Join(t.TempDir(), "a"), filepath.Join(t.TempDir(), "b")
	check(t, hsm.CreateSoftHSM(original, "ca", "1234"))
	check(t, os.CopyFS(copied, os.DirFS(original)))
	conf, err := os.ReadFile(filepath.Join(copied, "softhsm2.conf"))
	check(t, err)
	check(t, os.WriteFile(filepath.Join(copied, "softhsm2.conf"), append(conf, "slots.removable = true\n"...), 0o600))
	t.Setenv("SOFTHSM2_CONF", "someone else's")

	token := softhsmtest.OpenConfig(t, installed(t, copied, "ca", "1234"))
	generate(t, token, "k", hsm.P256, hsm.Sign)
	_, err = hsm.Open(installed(t, original, "ca", "1234"))
	wantCode(t, err, "softhsm-in-use")
	check(t, token.Close())

	_, err = softhsmtest.OpenConfig(t, installed(t, original, "ca", "1234")).PublicKey([]byte("k"))
	wantCode(t, err, "key-not-found")
	if conf, _ := os.ReadFile(filepath.Join(copied, "softhsm2.conf")); !strings.Contains(string(conf), "slots.removable = true") {
		t.Errorf("a setting was lost:\n%s", conf)
	}
	if got := os.Getenv("SOFTHSM2_CONF"); got != "someone else's" {
		t.Errorf("SOFTHSM2_CONF is left as %q", got)
	}
}

func TestTwoTokensOfOneModule(t *testing.T) {
	dir := t.TempDir()
	check(t, hsm.CreateSoftHSM(dir, "root", "root PIN"))
	rootDir := tokenDirs(t, dir)[0]
	root := softhsmtest.OpenConfig(t, installed(t, dir, "root", "root PIN"))
	rootKey := newSigner(t, root, "k", hsm.P256)
	check(t, hsm.CreateSoftHSM(dir, "issuing", "issuing PIN"))
	issuing := softhsmtest.OpenConfig(t, installed(t, dir, "issuing", "issuing PIN"))
	issuingKey := newSigner(t, issuing, "k", hsm.P256)

	for uri, code := range map[string]string{
		"pkcs11:": "token-ambiguous", "pkcs11:model=SoftHSM%20v2?module-name=SoftHSM2": "token-ambiguous",
		"pkcs11:token=roo": "token-unavailable", "pkcs11:token=root;serial=0": "token-unavailable",
		"pkcs11:token=root;library-version=1": "token-unavailable",
	} {
		u, err := hsm.ParseURI(uri)
		check(t, err)
		_, err = hsm.Open(hsm.Config{URI: u, PIN: "root PIN", SoftHSMDir: dir, Timeout: time.Minute})
		wantCode(t, err, code)
		if message := fault.As(err).Message; !strings.Contains(message, `"root"`) || !strings.Contains(message, `"issuing"`) {
			t.Errorf("the labels are not in %q", message)
		}
	}

	// While one is away, its Token restarts the module again and again.
	away := filepath.Join(dir, "away")
	check(t, os.Rename(rootDir, away))
	wantCode(t, sign(t, rootKey), "token-unavailable")
	for end := time.Now().Add(severalRetries); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		eventually(t, "the other token signs", func() bool { return sign(t, issuingKey) == nil })
	}
	check(t, os.Rename(away, rootDir))
	eventually(t, "the token is back", func() bool { return sign(t, rootKey) == nil })
	check(t, root.Close())
	check(t, sign(t, issuingKey))
}

func TestOpenRefuses(t *testing.T) {
	dir := t.TempDir()
	text := filepath.Join(dir, "text.so")
	check(t, os.WriteFile(text, []byte("not a library"), 0o600))
	for _, c := range []struct {
		code   string
		config hsm.Config
	}{
		{"token-uri", hsm.Config{}},
		{"token-config", hsm.Config{MaxSessions: 257}},
		{"token-config", hsm.Config{Timeout: -1}},
		{"token-module", hsm.Config{URI: softhsmtest.URI(t, text)}},
		{"token-module", hsm.Config{URI: softhsmtest.URI(t, dir)}},
		{"token-module", hsm.Config{URI: softhsmtest.URI(t, text+".absent")}},
		{"token-unavailable", hsm.Config{SoftHSMDir: filepath.Join(dir, "absent")}},
	} {
		c.config.PIN = "1234"
		_, err := hsm.Open(c.config)
		wantCode(t, err, c.code)
	}
}
