package daemon

import (
	"runtime"
	"testing"

	"github.com/epassca/epassca/hsm"
)

func TestADevicesSessionsGetThreadsUnlessTheOperatorHasChosen(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for _, c := range []struct {
		token  hsm.Info
		chosen string
		more   int
	}{
		{hsm.Info{Sessions: 2}, "", 2},
		{hsm.Info{Sessions: 2}, "1", 0},
		{hsm.Info{Sessions: 2, Software: true}, "", 0},
		{hsm.Info{Sessions: processors + 2, Software: true}, "", processors + 2},
	} {
		t.Setenv("GOMAXPROCS", c.chosen)
		runtime.GOMAXPROCS(processors)
		if makeRoomFor(c.token); runtime.GOMAXPROCS(0) != processors+c.more {
			t.Errorf("%+v: got %d on %d processors", c, runtime.GOMAXPROCS(0), processors)
		}
	}
}
