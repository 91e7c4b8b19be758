package auditlog

import (
	"slices"
	"strings"

	"github.com/epassca/epassca/internal/audit"
)

// approvals holds who has approved each request that the log has not seen the end of.
type approvals map[string][]string

// follow returns an approver whom e counts without an entry of their own, or "".
func (a approvals) follow(e audit.Entry) string {
	request := e.Detail["sha256"]
	switch e.Action {
	case "approval.approve":
		a[request] = append(a[request], e.Actor)
	case "approval.cancel":
		delete(a, request)
	case "approval.use":
		defer delete(a, request)
		for name := range strings.SplitSeq(e.Detail["approvers"], ",") {
			if !slices.Contains(a[request], "operator:"+name) {
				return name
			}
		}
	}
	return ""
}
