package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestRestoreKilledAtEachStage(t *testing.T) {
	t.Parallel()
	a := NewAppliance(t).Start()
	a.Run("backup", "--out", "backup")
	a.Stop()
	for _, stage := range []string{"restore.pending", "softhsm", "epassca.db", "audit.checkpoint"} {
		dir := a.Path("killed-at-" + stage)
		args := []string{"restore", "--dir", dir, "--from", a.Path("backup"), "--softhsm-from", filepath.Join(a.Dir, "softhsm")}
		has := func(name string) bool { _, err := os.Stat(filepath.Join(dir, name)); return err == nil }
		cmd := exec.Command(Binary(t), args...)
		Must(t, cmd.Start())
		for deadline := time.Now().Add(Patience); !has(stage) && !has("epassca.toml") && time.Now().Before(deadline); {
			time.Sleep(time.Millisecond)
		}
		_ = cmd.Process.Kill() // it may have finished, which is a stage too
		_ = cmd.Wait()
		if !has("epassca.toml") {
			if r := a.Try("serve", "--dir", dir); !strings.Contains(r.Stderr, "not an appliance") {
				t.Fatalf("serving after a kill at %s: %s", stage, r.Output())
			}
			a.Run(args...)
		}
		a.Run("audit", "verify", "--dir", dir)
		if has("restore.pending") {
			t.Errorf("the mark is left after a kill at %s", stage)
		}
	}
}
