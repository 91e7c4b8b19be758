package auditlog

import (
	"testing"

	"github.com/epassca/epassca/internal/audit"
)

func TestAnApprovalCountsOnlyWithItsEntry(t *testing.T) {
	a := approvals{}
	approve := func(name string) {
		a.follow(audit.Entry{Actor: "operator:" + name, Action: "approval.approve", Detail: audit.Detail{"sha256": "r"}})
	}
	use := audit.Entry{Action: "approval.use", Detail: audit.Detail{"sha256": "r", "approvers": "a,b"}}
	approve("a")
	forged := a.follow(use)
	approve("a")
	approve("b")
	if genuine, again := a.follow(use), a.follow(use); forged != "b" || genuine != "" || again != "a" {
		t.Errorf("forged %q, genuine %q, used again %q", forged, genuine, again)
	}
}
