// Package partition is the record of how far each issuing CA has filled its CRL partitions.
package partition

import "github.com/epassca/epassca/internal/store"

// Record is an issuer's open partition and the places reserved in it.
type Record struct {
	Partition int `json:"partition"`
	Reserved  int `json:"reserved"`
}

// Table holds the records by the issuer's name.
var Table = store.Declare[Record](store.Kind{Name: "partition", Unaudited: true})
