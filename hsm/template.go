package hsm

import (
	"encoding/asn1"
	"encoding/hex"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// A keySpec is what a caller wants of a new key pair.
type keySpec struct {
	id        []byte
	label     string
	alg       Algorithm
	usage     Usage
	wrappable bool
}

// A flag is a boolean attribute and the value that a private key should have for it.
type flag struct {
	name      string
	attribute uint
	want      bool
}

func (k keySpec) protection() []flag {
	return []flag{
		{"CKA_TOKEN", pkcs11.CKA_TOKEN, true},
		{"CKA_PRIVATE", pkcs11.CKA_PRIVATE, true},
		{"CKA_SENSITIVE", pkcs11.CKA_SENSITIVE, true},
		{"CKA_EXTRACTABLE", pkcs11.CKA_EXTRACTABLE, k.wrappable},
	}
}

// history is set by the token itself.
func (k keySpec) history() []flag {
	return []flag{
		{"CKA_ALWAYS_SENSITIVE", pkcs11.CKA_ALWAYS_SENSITIVE, true},
		{"CKA_NEVER_EXTRACTABLE", pkcs11.CKA_NEVER_EXTRACTABLE, !k.wrappable},
	}
}

func (k keySpec) usages() []flag {
	return []flag{
		{"CKA_SIGN", pkcs11.CKA_SIGN, k.usage == Sign},
		{"CKA_DERIVE", pkcs11.CKA_DERIVE, k.usage == Derive},
		{"CKA_DECRYPT", pkcs11.CKA_DECRYPT, k.usage == Decrypt},
		{"CKA_UNWRAP", pkcs11.CKA_UNWRAP, false},
		{"CKA_SIGN_RECOVER", pkcs11.CKA_SIGN_RECOVER, false},
	}
}

// concessions are the optional parts of a template that are given up. A token does not say which attribute it
// objects to. Counting from none to all comes to each set after all its subsets, so none is given up without need.
type concessions uint

const (
	copyable         concessions = 1 << iota // NSS
	anyPublicUsage                           // tpm2-pkcs11
	privatePublicKey                         // CloudHSM and Luna Cloud; nShield needs the opposite
	modifiable
	textID                      // NetHSM
	anyPrivateUsage             // the read-back finds what the token then adds
	everyConcession concessions = 1<<iota - 1
)

func (k keySpec) templates(c concessions) (public, private []*pkcs11.Attribute) {
	attr := pkcs11.NewAttribute
	id := k.id
	if c&textID != 0 {
		id = hex.AppendEncode(nil, id)
	}
	both := []*pkcs11.Attribute{attr(pkcs11.CKA_ID, id), attr(pkcs11.CKA_LABEL, k.label)}
	if c&modifiable == 0 {
		both = append(both, attr(pkcs11.CKA_MODIFIABLE, false))
	}
	if c&copyable == 0 {
		both = append(both, attr(pkcs11.CKA_COPYABLE, false))
	}

	public = append(slices.Clone(both), attr(pkcs11.CKA_TOKEN, true), attr(pkcs11.CKA_PRIVATE, c&privatePublicKey != 0))
	if c&anyPublicUsage == 0 {
		public = append(public, attr(pkcs11.CKA_VERIFY, k.usage == Sign), attr(pkcs11.CKA_ENCRYPT, k.usage == Decrypt),
			attr(pkcs11.CKA_WRAP, false), attr(pkcs11.CKA_VERIFY_RECOVER, false))
	}
	if p := algorithms[k.alg]; p.curve == nil {
		public = append(public, attr(pkcs11.CKA_MODULUS_BITS, p.bits), attr(pkcs11.CKA_PUBLIC_EXPONENT, []byte{1, 0, 1}))
	} else {
		curve, _ := asn1.Marshal(p.oid) // ours are well formed
		public = append(public, attr(pkcs11.CKA_EC_PARAMS, curve))
	}

	private = both
	for _, f := range k.protection() {
		private = append(private, attr(f.attribute, f.want))
	}
	for _, f := range k.usages() {
		if f.want || c&anyPrivateUsage == 0 {
			private = append(private, attr(f.attribute, f.want))
		}
	}
	return public, private
}

// readBack checks a new private key, since a token may override a template in silence. It returns what the
// key allows though it was asked not to.
func (s *session) readBack(private pkcs11.ObjectHandle, k keySpec) (forced []string, err error) {
	// Cloud KMS is asked for neither of these, and NSS for one.
	optional := k.usages()
	if !s.slot.isCloudKMS() {
		optional = append(optional, flag{"CKA_MODIFIABLE", pkcs11.CKA_MODIFIABLE, false})
		if !s.slot.isNSS() {
			optional = append(optional, flag{"CKA_COPYABLE", pkcs11.CKA_COPYABLE, false})
		}
	}
	for _, f := range slices.Concat(k.protection(), k.history(), optional) {
		unwanted := !f.want && slices.Contains(optional, f)
		values, err := s.read(private, f.attribute)
		switch {
		case unwanted && is(err, pkcs11.CKR_ATTRIBUTE_TYPE_INVALID): // this kind of key does not have it at all
		case err != nil:
			return nil, err
		case len(values[0]) == 1 && (values[0][0] != 0) == f.want:
		case unwanted:
			forced = append(forced, f.name)
		case f.attribute == pkcs11.CKA_PRIVATE && s.slot.noLogin: // there is no login to hide it behind
		default:
			return nil, wrongKey("token %q made a key whose %s is not %t", s.slot.label(), f.name, f.want)
		}
	}
	return forced, nil
}

func wrongKey(format string, args ...any) error {
	return fault.New(fault.Invalid, "key-attributes", format, args...).WithHint("the key was not kept; change the token's policy for new keys")
}
