package card

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/pkcs11"
)

func TestURIsThatAreRefused(t *testing.T) {
	for uri, want := range map[string]string{
		"pkcs11:id=%01":                              "needs a module-path",
		"pkcs11:id=%1?module-path=/m":                "one percent-encoded value as id",
		"pkcs11:id=?module-path=/m":                  "one percent-encoded value as id",
		"pkcs11:object=a;object=b?module-path=/m":    "one percent-encoded value as object",
		"pkcs11:type=cert?module-path=/m":            "type=private",
		"pkcs11:slot-description=a?module-path=/m":   "cannot have slot-description",
		"pkcs11:object=a&PIN-VALUE=1?module-path=/m": "pin-value",
	} {
		if _, err := ParseURI(uri); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", uri, err)
		}
	}
}

func TestOneCardIsChosenAndNamedUnambiguously(t *testing.T) {
	for path, want := range map[string]string{
		"token=a+b%3Bc":    "serial 1",
		"token=signing":    "slot 3", // one card may have a slot for each of its PINs
		"slot-id=4":        "slot 4",
		"serial=2":         "2 cards match",
		"token=x;serial=1": "no card matches",
		"token=small":      "one session",
	} {
		u, err := ParseURI("pkcs11:" + path + "?module-path=/m")
		if err != nil {
			t.Fatal(err)
		}
		_, config, err := u.choose([]slot{
			{1, pkcs11.TokenInfo{Label: "a+b;c", SerialNumber: "1"}},
			{2, pkcs11.TokenInfo{Label: "login", SerialNumber: "2"}},
			{3, pkcs11.TokenInfo{Label: "signing", SerialNumber: "2"}},
			{4, pkcs11.TokenInfo{Label: "x"}},
			{5, pkcs11.TokenInfo{Label: "small", SerialNumber: "5", MaxRwSessionCount: 1}},
		})
		got := fmt.Sprint(err)
		if err == nil && config.SlotNumber != nil {
			got = fmt.Sprint("slot ", *config.SlotNumber)
		} else if err == nil {
			got = "serial " + config.TokenSerial
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: %s", path, got)
		}
	}
}
