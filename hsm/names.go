package hsm

import (
	"bytes"
	"crypto/rand"
	"encoding/hex"
	"regexp"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/epassca/epassca/internal/base/fault"
)

// find returns the stored objects of a class that have the id: as CKA_ID, as its hexadecimal text where a token takes
// no other, or in the label where a token chooses CKA_ID itself. The match is exact in each case, because callers
// derive one id from another so that nobody can name a key of their own choice.
func (s *session) find(class uint, id []byte) ([]pkcs11.ObjectHandle, error) {
	if s.slot.isCloudKMS() {
		keys, err := s.kmsKeys(class)
		var found []pkcs11.ObjectHandle
		for _, k := range keys {
			if bytes.Equal(k.id, id) {
				found = append(found, k.object)
			}
		}
		if err != nil || len(found) > 0 {
			return found, err
		}
	}
	spellings := [][]byte{id, hex.AppendEncode(nil, id)}
	for _, spelling := range spellings {
		objects, err := s.findBy(class, pkcs11.NewAttribute(pkcs11.CKA_ID, spelling))
		if err != nil && !is(err, pkcs11.CKR_ATTRIBUTE_VALUE_INVALID) {
			return nil, err
		}
		var found []pkcs11.ObjectHandle
		for _, object := range objects {
			// A token that keeps only the start of an id offers other keys too.
			values, err := s.read(object, pkcs11.CKA_ID)
			if err != nil {
				return nil, err
			}
			if slices.ContainsFunc(spellings, func(b []byte) bool { return bytes.Equal(b, values[0]) }) {
				found = append(found, object)
			}
		}
		if len(found) > 0 {
			return found, nil
		}
	}
	return nil, nil
}

// labelled returns the ids of the objects of a class that have the label.
func (s *session) labelled(class uint, label string) (ids [][]byte, _ error) {
	if s.slot.isCloudKMS() {
		keys, err := s.kmsKeys(class)
		for _, k := range keys {
			if k.stem == kmsStem(label) {
				ids = append(ids, k.id)
			}
		}
		return ids, err
	}
	objects, err := s.findBy(class, pkcs11.NewAttribute(pkcs11.CKA_LABEL, label))
	for _, object := range objects {
		values, err := s.read(object, pkcs11.CKA_ID)
		if err != nil {
			return nil, err
		}
		ids = append(ids, values[0])
	}
	return ids, err
}

// Google's Cloud KMS library takes only a label and an algorithm of its own for a new key, and chooses CKA_ID. The label
// has at most 63 letters, digits, _ and -, and stays taken after the key is destroyed. So ours is the start of the
// caller's label, the id, and a random end.
const (
	kmsAlgorithmAttribute = pkcs11.CKA_VENDOR_DEFINED | 0x1e101
	kmsStemLength         = 21
	kmsIDLength           = 16
)

var (
	kmsLabel     = regexp.MustCompile(`^(\w*)-((?:[0-9a-f]{2})+)-[A-Z2-7]{8}$`)
	notInKMSStem = regexp.MustCompile(`\W`)

	// kmsAlgorithms has the values of kmsp11.h: for RSA, raw PKCS#1 signing and OAEP with SHA-256.
	kmsAlgorithms = map[Usage]map[Algorithm]uint{
		Sign:    {P256: 12, P384: 13, RSA2048: 28, RSA3072: 29, RSA4096: 30},
		Decrypt: {RSA2048: 8, RSA3072: 9, RSA4096: 10},
	}
)

func (s slot) isCloudKMS() bool { return unpadded(s.info.Model) == "Cloud KMS Token" }

func kmsStem(label string) string {
	stem := notInKMSStem.ReplaceAllString(label, "_")
	return stem[:min(len(stem), kmsStemLength)]
}

func (k keySpec) kmsTemplate() ([]*pkcs11.Attribute, error) {
	algorithm, ok := kmsAlgorithms[k.usage][k.alg]
	if !ok {
		return nil, fault.New(fault.Invalid, codeRefused, "Cloud KMS has no keys for key agreement")
	} else if len(k.id) > kmsIDLength {
		return nil, fault.New(fault.Invalid, "key-id", "in Cloud KMS a key id has at most %d bytes", kmsIDLength)
	}
	label := kmsStem(k.label) + "-" + hex.EncodeToString(k.id) + "-" + rand.Text()[:8]
	return []*pkcs11.Attribute{pkcs11.NewAttribute(pkcs11.CKA_LABEL, label), pkcs11.NewAttribute(kmsAlgorithmAttribute, algorithm)}, nil
}

type kmsKey struct {
	object pkcs11.ObjectHandle
	stem   string
	id     []byte
}

// kmsKeys lists the objects of a class whose labels are ours. The library answers from memory.
func (s *session) kmsKeys(class uint) (keys []kmsKey, _ error) {
	objects, err := s.findBy(class)
	for _, object := range objects {
		values, err := s.read(object, pkcs11.CKA_LABEL)
		if is(err, pkcs11.CKR_OBJECT_HANDLE_INVALID) {
			continue // some other key, destroyed meanwhile
		} else if err != nil {
			return nil, err
		}
		if m := kmsLabel.FindStringSubmatch(string(values[0])); m != nil {
			id, _ := hex.DecodeString(m[2]) // the pattern has checked it
			keys = append(keys, kmsKey{object, m[1], id})
		}
	}
	return keys, err
}
