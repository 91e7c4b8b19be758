// Package certkind tells an epass and a program's certificate from the others of the same CA, by what the CA signed.
package certkind

import "encoding/asn1"

// EpassPurposes returns the extended key usages that only an epass is given: id-kp-documentSigning (RFC 9336) and
// Microsoft's older identifier of the same meaning. The first must never stand alone: that marks the key of the audit
// log, so auditors would take any holder's signature for the log's.
func EpassPurposes() []asn1.ObjectIdentifier {
	return []asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 36}, {1, 3, 6, 1, 4, 1, 311, 10, 3, 12}}
}
