package hsm

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/miekg/pkcs11"
)

// Info is what a token says of itself.
type Info struct {
	Label        string `json:"label"`
	Manufacturer string `json:"manufacturer"`
	Model        string `json:"model"`
	Serial       string `json:"serial"`
	Firmware     string `json:"firmware"`
	// Sessions is how many calls this Token means to have in the token at once.
	Sessions int `json:"sessions"`
	// Software means that the keys are files on this machine.
	Software bool `json:"software"`
	// NoLogin means that the token is used without a login.
	NoLogin bool `json:"no_login,omitempty"`
}

// Info describes the token as it was at the latest connection.
func (t *Token) Info() (Info, error) {
	p, err := t.current()
	if err != nil {
		return Info{}, err
	}
	i := p.slot.info
	return Info{
		Label: p.slot.label(), Manufacturer: unpadded(i.ManufacturerID), Model: unpadded(i.Model), Serial: unpadded(i.SerialNumber),
		Firmware: fmt.Sprintf("%d.%d", i.FirmwareVersion.Major, i.FirmwareVersion.Minor),
		Sessions: t.poolSize(p.slot), Software: p.slot.isSoftHSM() || p.slot.isNSS(), NoLogin: p.slot.noLogin,
	}, nil
}

// KeyIDs returns the ids of the keys with that label, of which either half exists.
func (t *Token) KeyIDs(label string) ([][]byte, error) {
	t.changing.RLock()
	defer t.changing.RUnlock()
	ids, _, err := call(t, t.timeout, func(s *session) (ids [][]byte, _ error) {
		for _, class := range []uint{pkcs11.CKO_PRIVATE_KEY, pkcs11.CKO_PUBLIC_KEY} {
			some, err := s.labelled(class, label)
			if err != nil {
				return nil, err
			}
			ids = append(ids, some...)
		}
		slices.SortFunc(ids, bytes.Compare)
		return slices.CompactFunc(ids, bytes.Equal), nil
	})
	return ids, err
}
