package programs

import (
	"errors"
	"fmt"
	"testing"

	"pgregory.net/rapid"

	"github.com/epassca/epassca/internal/testkit/catest"
	"github.com/epassca/epassca/program"
)

// TestModel enrols, signs in, signs, recovers and deactivates at random, and compares each browser's session and each
// PID's evidence with a model.
func TestModel(t *testing.T) {
	w, runs := newWorld(t), 0
	catest.Check(t, 6, func(t *rapid.T) {
		runs++
		s := w.site(fmt.Sprint("run-", runs))
		type session struct {
			pid string
			by  *account
		}
		users, sessions := []*user{s.user(), s.user()}, make([]session, 2)
		accounts := []*account{s.register(s.Ticket()), s.register(s.Ticket()), s.register(s.Ticket())}
		pidOf, signed := map[string]string{}, map[string]int{}
		pick := func(t *rapid.T) (int, *account, string) {
			return rapid.IntRange(0, 1).Draw(t, "browser"), accounts[rapid.IntRange(0, 2).Draw(t, "epass")], fmt.Sprint("pid-", rapid.IntRange(1, 2).Draw(t, "pid"))
		}
		end := func(ended func(session) bool) {
			for i := range sessions {
				if ended(sessions[i]) {
					sessions[i] = session{}
				}
			}
		}
		unmap := func(pid string) (was bool) {
			for mbun, mapped := range pidOf {
				if mapped == pid {
					delete(pidOf, mbun)
					was = true
				}
			}
			end(func(s session) bool { return s.pid == pid })
			return was
		}
		expect := func(t *rapid.T, got, want string) bool {
			if got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
			return want == ""
		}
		unless := func(ok bool, refusal string) string { return map[bool]string{false: refusal}[ok] }
		signIn := func(t *rapid.T, i int, a *account) {
			if pid := pidOf[a.MBUN]; expect(t, users[i].signIn(a).Refusal, unless(pid != "", "not-enrolled")) {
				end(func(s session) bool { return s.pid == pid && s.by != a })
				sessions[i] = session{pid, a}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"enrol": func(t *rapid.T) {
				i, a, pid := pick(t)
				asked := users[i].identify(pid[len("pid-"):])
				if asked.Refusal == "throttled" {
					return
				}
				if expect(t, users[i].approve(asked, a).Refusal, unless(pidOf[a.MBUN] == "" || pidOf[a.MBUN] == pid, "epass-in-use")) {
					unmap(pid)
					pidOf[a.MBUN], sessions[i] = pid, session{pid, a}
					signed[pid]++
				}
			},
			"sign in": func(t *rapid.T) {
				i, a, _ := pick(t)
				signIn(t, i, a)
			},
			"sign": func(t *rapid.T) {
				i, a, _ := pick(t)
				if sessions[i].pid == "" {
					return
				}
				if expect(t, users[i].follow(s.forge(users[i].post("/sign"), a, nil)).Refusal, unless(sessions[i].by == a, "other-signer")) {
					signed[sessions[i].pid]++
				}
			},
			"recover": func(t *rapid.T) {
				i, n := rapid.IntRange(0, 1).Draw(t, "browser"), rapid.IntRange(0, 2).Draw(t, "epass")
				old := accounts[n]
				accounts[n] = s.recover(old, "")
				expect(t, users[i].signIn(old).Refusal, "revoked")
				signIn(t, i, accounts[n])
			},
			"sign out": func(t *rapid.T) {
				i, _, _ := pick(t)
				users[i].post("/epass/sign-out")
				sessions[i] = session{}
			},
			"deactivate": func(t *rapid.T) {
				_, _, pid := pick(t)
				if err := s.Deactivate(t.Context(), pid); unmap(pid) == errors.Is(err, program.ErrNotFound) {
					t.Fatalf("Deactivate: %v", err)
				}
			},
			"": func(t *rapid.T) {
				for i, u := range users {
					expect(t, u.seenAs(), sessions[i].pid+unless(sessions[i].pid != "", "nobody"))
				}
			},
		})
		for pid, n := range signed {
			expect(t, fmt.Sprint(len(s.evidenceOf(pid))), fmt.Sprint(n))
		}
	})
}
