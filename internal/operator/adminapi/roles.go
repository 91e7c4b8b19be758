package adminapi

import "github.com/epassca/epassca/internal/operator/access"

// permission is who may call an operation.
type permission struct {
	roles []access.Role
	// reads is set if the operation changes nothing, so that only its denial is worth an audit entry.
	reads bool
}

var (
	everyoneReads  = permission{access.Roles, true}
	officersRead   = permission{[]access.Role{access.Administrator, access.Officer}, true}
	auditorsRead   = permission{[]access.Role{access.Administrator, access.Auditor}, true}
	everyone       = permission{roles: access.Roles}
	officers       = permission{roles: officersRead.roles}
	administrators = permission{roles: []access.Role{access.Administrator}}
)

// permissions is the one table of who may do what. An operation that it does not list is denied to all. What a
// request asks for can narrow it further, or call for a quorum: see sensitive.go.
var permissions = map[string]permission{
	"status":            everyoneReads,
	"ca/list":           everyoneReads,
	"ceremony/list":     everyoneReads,
	"cert/list":         everyoneReads,
	"cert/show":         everyoneReads,
	"crl/list":          everyoneReads,
	"crl/show":          everyoneReads,
	"cross/list":        everyoneReads,
	"program/list":      everyoneReads,
	"repository/status": everyoneReads,
	"operator/list":     everyoneReads,
	"operator/whoami":   everyoneReads,
	"approval/list":     everyoneReads,
	"approval/show":     everyoneReads,
	"operator/renew":    everyone,

	"audit/list":       auditorsRead,
	"audit/export":     auditorsRead,
	"audit/checkpoint": auditorsRead,
	"audit/verify":     auditorsRead,

	"account/show":     officersRead,
	"account/suspend":  officers,
	"account/release":  officers,
	"account/revoke":   officers,
	"account/unlock":   officers,
	"account/erase":    officers,
	"cert/issue":       officers,
	"cert/revoke":      officers,
	"cert/revoke-many": officers,
	"crl/publish":      officers,
	"approval/cancel":  officers,

	"approval/approve":     administrators,
	"audit/resume":         administrators,
	"backup/create":        administrators,
	"ca/import":            administrators,
	"ca/rollover-issuing":  administrators,
	"ca/rollover-root":     administrators,
	"ceremony/cancel":      administrators,
	"ceremony/import":      administrators,
	"ceremony/request":     administrators,
	"cross/import":         administrators,
	"cross/issue":          administrators,
	"cross/plan":           administrators,
	"cross/request":        administrators,
	"cross/revoke":         administrators,
	"hsm/check":            administrators,
	"operator/add":         administrators,
	"operator/remove":      administrators,
	"operator/replace":     administrators,
	"operator/set-roles":   administrators,
	"program/add":          administrators,
	"program/disable":      administrators,
	"program/enable":       administrators,
	"program/replace-keys": administrators,
	"program/set":          administrators,
	"quorum/set":           administrators,
	"repository/rotate":    administrators,
}
