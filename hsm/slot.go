package hsm

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// A slot is a token and where it sits.
type slot struct {
	id   uint
	info pkcs11.TokenInfo
	// vendor is who made the module.
	vendor string
	// noLogin is set once it is clear that the token works without a login.
	noLogin bool
}

func (s slot) has(flag uint) bool { return s.info.Flags&flag != 0 }

func (s slot) isNSS() bool { return unpadded(s.info.ManufacturerID) == "Mozilla Foundation" }

func (s slot) label() string { return unpadded(s.info.Label) }

// listSlots returns the tokens that answer. A token that does not must not hide the others,
// so its error comes back beside them.
func listSlots(ctx *pkcs11.Ctx) ([]slot, error) {
	ids, err := ctx.GetSlotList(true)
	if err != nil {
		return nil, failed("C_GetSlotList", err)
	}
	var slots []slot
	var silent error
	for _, id := range ids {
		if info, err := ctx.GetTokenInfo(id); err != nil {
			silent = failed("C_GetTokenInfo", err)
		} else {
			slots = append(slots, slot{id: id, info: info})
		}
	}
	return slots, silent
}

// findSlot returns the one initialised token that u names.
func findSlot(ctx *pkcs11.Ctx, u URI) (slot, error) {
	library, err := ctx.GetInfo()
	if err != nil {
		return slot{}, failed("C_GetInfo", err)
	}
	slots, silent := listSlots(ctx)
	var matches []slot
	var labels []string
	for _, s := range slots {
		if !s.has(pkcs11.CKF_TOKEN_INITIALIZED) {
			continue
		}
		reader, err := ctx.GetSlotInfo(s.id)
		if err != nil {
			silent = failed("C_GetSlotInfo", err)
			continue
		}
		labels = append(labels, fmt.Sprintf("%q (serial %q)", s.label(), unpadded(s.info.SerialNumber)))
		if u.matches(map[string]string{
			"token": s.info.Label, "manufacturer": s.info.ManufacturerID, "model": s.info.Model, "serial": s.info.SerialNumber,
			"slot-id":          strconv.FormatUint(uint64(s.id), 10),
			"slot-description": reader.SlotDescription, "slot-manufacturer": reader.ManufacturerID,
			"library-description": library.LibraryDescription, "library-manufacturer": library.ManufacturerID,
			"library-version": fmt.Sprintf("%d.%d", library.LibraryVersion.Major, library.LibraryVersion.Minor),
		}) {
			s.vendor = unpadded(library.ManufacturerID)
			matches = append(matches, s)
		}
	}
	if len(matches) == 1 {
		return matches[0], nil
	}
	slices.Sort(labels)
	present := "none"
	if len(labels) > 0 {
		present = strings.Join(labels, ", ")
	}
	if len(matches) == 0 {
		hint := "connect the token, or correct its URI"
		if u.attrs["module-init"] != "" {
			hint += "; module-init may decide which tokens there are"
		}
		return slot{}, like(ErrUnavailable, "no token matches %s; present: %s", u, present).WithHint("%s", hint).WithCause(silent)
	}
	return slot{}, fault.New(fault.Invalid, "token-ambiguous", "%d tokens match %s; present: %s", len(matches), u, present).
		WithHint("add token=LABEL or serial=SERIAL to the URI")
}
