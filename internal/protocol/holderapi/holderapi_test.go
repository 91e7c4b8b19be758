package holderapi

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/epassca/epassca/internal/base/fault"
)

const (
	goodHeader = `{"alg":"ES256","typ":"epass-ticket+jwt"}`
	goodClaims = `{"iss":"tax","aud":"https://epass.example","purpose":"register","jti":"0123456789abcdefghijkl","exp":1800000000}`
)

func unsignedTicket(header, claims string) string {
	return b64.EncodeToString([]byte(header)) + "." + b64.EncodeToString([]byte(claims)) + ".AA"
}

func TestTicketIsAJWS(t *testing.T) {
	key, other := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	claims := must(ParseTicket(unsignedTicket(goodHeader, goodClaims))).Claims
	signed := must(claims.Sign(key))
	if payload := must(must(jose.ParseSignedCompact(signed, []jose.SignatureAlgorithm{jose.ES256})).Verify(key.Public())); string(payload) != goodClaims {
		t.Errorf("the payload is %s", payload)
	}
	if ticket := must(ParseTicket(signed)); !ticket.SignedBy(&key.PublicKey) || ticket.SignedBy(&other.PublicKey) || ticket.Claims != claims {
		t.Errorf("got %+v", ticket)
	}
	if _, err := claims.Sign(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))); err == nil {
		t.Error("a P-384 key signed a ticket")
	}
}

func TestTicketSaysNothingElse(t *testing.T) {
	claims := func(old, with string) string {
		return unsignedTicket(goodHeader, strings.Replace(goodClaims, old, with, 1))
	}
	for name, ticket := range map[string]string{
		"subject":          claims(`{`, `{"sub":"Tremblay",`),
		"issued at":        claims(`{`, `{"iat":1,`),
		"repeated claim":   claims(`{`, `{"iss":"Tremblay",`),
		"another case":     claims(`{`, `{"ISS":"Tremblay",`),
		"trailing text":    claims(`}`, `}"Tremblay"`),
		"mbun":             claims(`{`, `{"mbun":"`+strings.Repeat("a", 32)+`",`),
		"mbun as object":   claims(`{`, `{"mbun":{"name":"Tremblay"},`),
		"no mbun":          claims(`register`, `recover`),
		"purpose":          claims(`register`, `Tremblay`),
		"audience list":    claims(`"https://epass.example"`, `["https://epass.example"]`),
		"short id":         claims(`0123456789`, ``),
		"words in the id":  claims(`0123456789`, `J. Tremblay`),
		"fractional exp":   claims(`1800000000`, `1800000000.5`),
		"huge exp":         claims(`1800000000`, `1e300`),
		"no exp":           claims(`,"exp":1800000000`, ``),
		"too long":         claims(`{`, `{`+strings.Repeat(" ", MaxTicketSize)),
		"no algorithm":     unsignedTicket(`{"alg":"none","typ":"epass-ticket+jwt"}`, goodClaims),
		"another type":     unsignedTicket(`{"alg":"ES256","typ":"JWT"}`, goodClaims),
		"header parameter": unsignedTicket(`{"alg":"ES256","typ":"epass-ticket+jwt","kid":"Tremblay"}`, goodClaims),
		"four parts":       unsignedTicket(goodHeader, goodClaims) + ".AA",
	} {
		if _, err := ParseTicket(ticket); fault.Code(err) != "bad-ticket" || strings.Contains(err.Error(), "Tremblay") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestWeakAndAbsurdParametersAreNeverUsed(t *testing.T) {
	var stretch Stretcher = func(string, []byte, int) ([]byte, error) { t.Error("it stretched"); return nil, nil }
	answers := readVectors(t).Answers[0].Answers
	for _, k := range []KDF{
		{"PBKDF2-SHA1", MinIterations, Random(16)}, {KDFAlgorithm, MinIterations - 1, Random(16)},
		{KDFAlgorithm, MaxIterations + 1, Random(16)}, {KDFAlgorithm, MinIterations, Random(15)},
	} {
		_, passwordErr := stretch.Password(Random(HashSize), "a password", k)
		_, answersErr := stretch.Answers(answers, k)
		if fault.Code(passwordErr) != "bad-kdf" || fault.Code(answersErr) != "bad-kdf" {
			t.Errorf("%+v: %v, %v", k, passwordErr, answersErr)
		}
	}
}

func TestWalletOpensOnlyWholeAndWithItsKey(t *testing.T) {
	keys := Keys{Proof: Random(HashSize), Wallet: Random(HashSize)}
	_, made, err := keys.NewKey()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := (Keys{Wallet: keys.Proof}).Open(made.Wallet); err == nil {
		t.Error("the proof opens the wallet")
	}
	for i := range made.Wallet {
		changed := bytes.Clone(made.Wallet)
		changed[i] ^= 2
		for _, wallet := range []Bytes{changed, made.Wallet[:i]} {
			if _, err := keys.Open(wallet); fault.Code(err) != "bad-wallet" {
				t.Fatalf("damage at %d: %v", i, err)
			}
		}
	}
}

func TestQuestions(t *testing.T) {
	list := Questions()
	if len(list) != 10 || !slices.IsSortedFunc(list, func(a, b Question) int { return strings.Compare(a.ID, b.ID) }) {
		t.Error("made-up questions depend on the list: it cannot change without telling unknown usernames from known ones")
	}
	for _, q := range list {
		if len(q.Answers) != 16 || q.English == "" || q.French == "" {
			t.Errorf("%s is incomplete, and the odds in the manual are for 16 answers", q.ID)
		}
		for _, a := range q.Answers {
			for _, given := range []string{a.ID, a.English, strings.ToUpper(a.French) + " "} {
				if got := q.Find(given); got != a.ID {
					t.Errorf("%s: %q is taken for %q", q.ID, given, got)
				}
			}
		}
	}
	answers := readVectors(t).Answers[0].Answers
	answers["animal"] = "unicorn"
	if _, err := answersText(answers); fault.Code(err) != "bad-answers" || strings.Contains(err.Error(), "unicorn") {
		t.Errorf("an answer that is not listed: %v", err)
	}
}

func TestParseOrigin(t *testing.T) {
	for typed, want := range map[string]string{
		"https://Tax.Example:443/": "https://tax.example", "https://impôts.example:08443": "https://xn--impts-8ta.example:8443",
		"http://127.0.0.1:80": "http://127.0.0.1", "http://[0:0::1]:81": "http://[::1]:81", "http://tax.localhost:81": "http://tax.localhost:81",
		"http://tax.example": "", "tax.example": "", "https://tax.example/path": "", "https://me@tax.example": "", "https://tax.example?a": "",
		"https://tax.example:0": "", "https://tax.example:70000": "", "https://*.example": "", "javascript:alert(1)": "", "https://": "",
	} {
		if got := orEmpty(ParseOrigin(typed)); got != want {
			t.Errorf("%s: got %q, want %q", typed, got, want)
		}
	}
}

func FuzzParseTicket(f *testing.F) {
	f.Add(goodHeader, goodClaims)
	f.Fuzz(func(t *testing.T, header, claims string) {
		_, _ = ParseTicket(header) // must not panic
		ticket, err := ParseTicket(unsignedTicket(header, claims))
		if err != nil {
			return
		}
		var given, kept map[string]any
		if json.Unmarshal([]byte(claims), &given) != nil || json.Unmarshal(must(json.Marshal(ticket.Claims)), &kept) != nil || len(given) != len(kept) {
			t.Errorf("%s was read as %+v", claims, ticket.Claims)
		}
	})
}

func FuzzTypedText(f *testing.F) {
	f.Add(" E\u0301loïse İẞ ")
	f.Add(NewCode())
	f.Fuzz(func(t *testing.T, typed string) {
		_, _ = CodeProof(typed) // must not panic
		_ = CheckNewPassword("maple", typed)
		if once, err := NormalizePassword(typed); err == nil && orEmpty(NormalizePassword(once)) != once {
			t.Errorf("%+q normalises further", once)
		}
		if once, err := ParseOrigin(typed); err == nil && orEmpty(ParseOrigin(once)) != once {
			t.Errorf("%q normalises further", once)
		}
	})
}
