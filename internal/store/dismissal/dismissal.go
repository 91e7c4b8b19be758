// Package dismissal remembers which operators' certificates were revoked for good. A status has no tag, so a writer of
// the database could otherwise put back the earlier one, and with it the role.
package dismissal

import (
	"context"

	"github.com/epassca/epassca/internal/store"
)

var serials = store.Declare[struct{}](store.Kind{Name: "dismissal", Witnessed: true})

// Add has change record the revocation of a certificate.
func Add(ctx context.Context, r store.Reader, change *store.Change, serial store.Serial) error {
	row, err := serials.Get(ctx, r, serial.String())
	if err == nil && row.Version == 0 {
		change.Documents = append(change.Documents, row.With(struct{}{}))
	}
	return err
}

// Has reports whether one was recorded.
func Has(ctx context.Context, r store.Reader, serial store.Serial) (bool, error) {
	row, err := serials.Get(ctx, r, serial.String())
	return row.Version != 0, err
}
