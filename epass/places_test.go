package epass_test

import (
	"testing"
	"time"

	"github.com/epassca/epassca/epass"
	"github.com/epassca/epassca/internal/testkit/catest"
)

func TestOneProgramCannotUseUpAnothersQuota(t *testing.T) {
	r := newRig(t)
	r.startOfDay()
	for _, name := range []string{"one", "two"} {
		r.Program = r.AddProgram(t, epass.ProgramSettings{Name: name, Origin: "https://" + name + ".example", DailyQuota: 1})
		r.want(t, "ok", r.newcomer(0))
		r.want(t, "program-quota", r.newcomer(0))
	}
}

func TestPruningGivesNoQuotaBackBeforeMidnight(t *testing.T) {
	r := newRig(t)
	r.startOfDay()
	_, err := r.Service.SetProgramQuota(t.Context(), "tax", 1)
	catest.Must(t, err)
	r.want(t, "ok", r.newcomer(0))
	r.Advance(22 * time.Hour)
	catest.Must(t, r.Store.Prune(t.Context(), r.CA.Now()))
	r.nodes[0], r.nodes[1] = r.Node(t).Handler(nil), r.Node(t).Handler(nil) // a restart
	r.want(t, "program-quota", r.newcomer(0))
}
