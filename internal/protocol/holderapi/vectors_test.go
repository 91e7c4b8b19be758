package holderapi

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"testing"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/epassca/epassca/internal/base/fault"
)

// vectors is testdata/vectors.json, which every client has to reproduce. A null result means a refusal.
type vectors struct {
	Usernames, Passwords []struct{ Typed, Normal string }
	PasswordRules        []struct{ Username, Password, Refusal string } `json:"password_rules"`
	Codes                []struct {
		Typed string
		Proof Bytes
	}
	Answers []struct {
		Answers map[string]string
		KDF     KDF
		Proof   Bytes
	}
	Accounts []struct {
		Username, Password, Path, Body, Signature string
		KDF                                       KDF
		User, Proof                               Bytes
		WalletKey                                 Bytes `json:"wallet_key"`
		State                                     Bytes
		CurrentSignature                          string `json:"current_signature"`
		NewKey
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func readVectors(t *testing.T) (v vectors) {
	if err := json.Unmarshal(must(os.ReadFile("testdata/vectors.json")), &v); err != nil || len(v.Accounts) == 0 {
		t.Fatal("no vectors: ", err)
	}
	return v
}

// orEmpty stands "" for a refusal.
func orEmpty(s string, err error) string {
	if err != nil {
		return ""
	}
	return s
}

func TestTextVectors(t *testing.T) {
	v := readVectors(t)
	for _, c := range v.Usernames {
		if got := orEmpty(NormalizeUsername(c.Typed)); got != c.Normal {
			t.Errorf("username %+q: got %+q, want %+q", c.Typed, got, c.Normal)
		}
	}
	for _, c := range v.Passwords {
		if got := orEmpty(NormalizePassword(c.Typed)); got != c.Normal {
			t.Errorf("password %+q: got %+q, want %+q", c.Typed, got, c.Normal)
		}
	}
	var calls [][]any
	for _, c := range v.PasswordRules {
		calls = append(calls, []any{c.Username, c.Password})
	}
	for i, inJS := range reference[string](t, "rules", calls...) {
		c := v.PasswordRules[i]
		if got := fault.Code(CheckNewPassword(c.Username, c.Password)); got != c.Refusal || inJS != c.Refusal {
			t.Errorf("%q: got %q, and %q in JavaScript; want %q", c.Password, got, inJS, c.Refusal)
		}
	}
	for _, c := range v.Codes {
		if got, _ := CodeProof(c.Typed); !bytes.Equal(got, c.Proof) {
			t.Errorf("code %q: got %x, want %x", c.Typed, got, c.Proof)
		}
	}
}

// The binary values in the vectors come from WebCrypto.
func TestDerivationVectors(t *testing.T) {
	v := readVectors(t)
	for _, c := range v.Answers {
		if got := must(PBKDF2.Answers(c.Answers, c.KDF)); !bytes.Equal(got, c.Proof) {
			t.Errorf("answers: got %x, want %x", got, c.Proof)
		}
	}
	for _, c := range v.Accounts {
		user := must(User(c.Username))
		keys := must(PBKDF2.Password(user, c.Password, c.KDF))
		if !bytes.Equal(user, c.User) || !bytes.Equal(keys.Proof, c.Proof) || !bytes.Equal(keys.Wallet, c.WalletKey) {
			t.Fatalf("got user %x and keys %x", user, keys)
		}
		if pub := must(c.Proven(digestOf(c.Path, c.Body), c.Signature)); !must(keys.Open(c.Wallet)).PublicKey.Equal(pub) {
			t.Error("the wallet holds another key")
		} else if !Verify(pub, ChangeDigest(c.State, digestOf(c.Path, c.Body)), c.CurrentSignature) {
			t.Error("the signature of a change does not verify")
		}
	}
}

func digestOf(path, body string) []byte {
	h := RequestHash(path)
	h.Write([]byte(body))
	return h.Sum(nil)
}

// reference calls a function of testdata/reference.mjs once for each list of arguments.
func reference[T any](t *testing.T, function string, calls ...[]any) []T {
	t.Helper()
	cmd := exec.Command("node", "testdata/reference.mjs")
	cmd.Stdin, cmd.Stderr = bytes.NewReader(must(json.Marshal(map[string]any{function: calls}))), os.Stderr
	out, err := cmd.Output()
	var results map[string][]T
	if err != nil || json.Unmarshal(out, &results) != nil || len(results[function]) != len(calls) {
		t.Fatalf("node: %v: %.200s", err, out)
	}
	return results[function]
}

func TestWebCryptoOpensOurWallet(t *testing.T) {
	keys := Keys{Wallet: Random(HashSize)}
	_, made, err := keys.NewKey()
	if err != nil {
		t.Fatal(err)
	}
	signature := reference[string](t, "sign", []any{keys.Wallet, made.Wallet, PathRenew, "{}"})[0]
	if _, err := made.Proven(digestOf(PathRenew, "{}"), signature); err != nil {
		t.Error(err)
	}
}

// Every character that case or normalisation can touch, alone and in seeded mixtures with the awkward ones.
func TestJavaScriptNormalisesAlike(t *testing.T) {
	var touched []rune
	for r := range rune(0x30000) {
		if r < 0x3000 && unicode.In(r, unicode.C, unicode.Z) && (unicode.IsGraphic(r) || unicode.In(r, unicode.Cc, unicode.Cf, unicode.Z)) ||
			unicode.In(r, unicode.Lu, unicode.Ll, unicode.Lt, unicode.M) || unicode.SimpleFold(r) != r || norm.NFKD.PropertiesString(string(r)).Decomposition() != nil {
			touched = append(touched, r)
		}
	}
	var calls [][]any
	for _, r := range touched {
		calls = append(calls, []any{"a" + string(r)})
	}
	awkward, random := []rune("aIİıiΣςßǅ \u0301\u0307\u0316\u0345\u034F\u200D\u1100\u1161\u11A8\uFF9Eㅠ각"), rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		var s strings.Builder
		for range 1 + random.IntN(8) {
			from := [][]rune{awkward, awkward, touched}[random.IntN(3)]
			s.WriteString(strings.Repeat(string(from[random.IntN(len(from))]), []int{1, 1, 1, 1, 1, 1, 1, 2, 2, 15, 32}[random.IntN(11)]))
		}
		calls = append(calls, []any{s.String()})
	}
	for function, normalize := range map[string]func(string) (string, error){"username": NormalizeUsername, "password": NormalizePassword} {
		wrong := 0
		for i, want := range reference[string](t, function, calls...) {
			if got := orEmpty(normalize(calls[i][0].(string))); got != want {
				t.Errorf("%s %+q: got %+q, and %+q in JavaScript", function, calls[i][0], got, want)
				if wrong++; wrong == 10 {
					break
				}
			}
		}
	}
}
