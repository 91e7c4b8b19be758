package adminapi

import (
	"context"
	"encoding/json"

	"github.com/epassca/epassca/internal/audit"
)

// AuditList reads the audit log.
var AuditList = define("audit/list", auditList)

const auditPage = 1000

// AuditRequest asks for the entries from an index on.
type AuditRequest struct {
	From uint64 `json:"from"`
}

// AuditEntry is an entry and its place in the log.
type AuditEntry struct {
	Index uint64 `json:"index"`
	audit.Entry
}

// AuditPage is empty at the end of the log.
type AuditPage struct {
	Entries []AuditEntry `json:"entries"`
}

func auditList(ctx context.Context, b *Backend, in AuditRequest) (AuditPage, error) {
	records, err := b.Store.Audit(ctx, in.From, auditPage)
	out := AuditPage{Entries: make([]AuditEntry, len(records))}
	for i, r := range records {
		out.Entries[i].Index = r.Index
		if err := json.Unmarshal(r.Entry, &out.Entries[i].Entry); err != nil {
			return out, err
		}
	}
	return out, err
}
