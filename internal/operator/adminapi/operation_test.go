package adminapi

import (
	"encoding/json"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/epassca/epassca/internal/operator/access"
	"github.com/epassca/epassca/internal/testkit/catest"
)

func TestIncompleteOperationsAreRefused(t *testing.T) {
	run := func(*visit, None) error { return nil }
	for what, declare := range map[string]func(){
		"no roles":     func() { register("new", permission{}, noApproval, run) },
		"a nil rule":   func() { register("new", everyone, rule[None](nil), run) },
		"a taken name": func() { register("status", everyone, noApproval, run) },
	} {
		func() {
			defer func() {
				if recover() == nil {
					t.Errorf("an operation with %s was accepted", what)
				}
			}()
			declare()
		}()
		delete(operations, "new")
	}
}

// A pending approval holds a hash of the operation's name and of its request, decoded and encoded again. So what the
// first release encoded has to come out the same. The file has each request empty and with every field set. Never
// change it: a new field needs omitempty or omitzero.
func TestRequestsEncodeAsInTheFirstRelease(t *testing.T) {
	pinned, err := os.ReadFile("testdata/requests-release-1.txt")
	catest.Must(t, err)
	for line := range strings.Lines(string(pinned)) {
		name, want, _ := strings.Cut(strings.TrimSpace(line), " ")
		op, known := operations[name]
		if !known {
			t.Errorf("the operation %s has gone", name)
			continue
		}
		in := reflect.New(op.request)
		catest.Must(t, json.Unmarshal([]byte(want), in.Interface()))
		if got, err := json.Marshal(in.Elem().Interface()); string(got) != want {
			t.Errorf("%s encodes %s as %s: %v", name, want, got, err)
		}
	}
}

// TestWhatNeedsApproval shows that each operation with a rule really waits.
func TestOperationsMatchTheManual(t *testing.T) {
	page, err := os.ReadFile("../../../docs/operators.md")
	catest.Must(t, err)
	_, table, _ := strings.Cut(string(page), "| Operation | auditor | officer | administrator | Needs approval |\n")
	table, _, _ = strings.Cut(table, "\n\n")
	rows := map[string]int{}
	for row := range strings.Lines(table) {
		cells := strings.Split(strings.ReplaceAll(row, " ", ""), "|")
		for _, quoted := range regexp.MustCompile("`(.+?)`").FindAllStringSubmatch(cells[1], -1) {
			name := quoted[1]
			rows[name]++
			op, known := operations[name]
			if !known {
				t.Errorf("the manual lists %s, which is no operation", name)
				continue
			}
			for i, role := range []access.Role{access.Auditor, access.Officer, access.Administrator} {
				if slices.Contains(op.roles, role) != (cells[2+i] == "yes") {
					t.Errorf("%s is for %v, but the manual has %q for %s", name, op.roles, cells[2+i], role)
				}
			}
			if op.exempt != (cells[5] == "no") || cells[5] == "" {
				t.Errorf("%s: noApproval is %t, but the manual has %q", name, op.exempt, cells[5])
			}
		}
	}
	for name := range operations {
		if rows[name] != 1 {
			t.Errorf("%s has %d rows in docs/operators.md, want 1", name, rows[name])
		}
	}
}
