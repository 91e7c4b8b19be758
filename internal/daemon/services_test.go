package daemon

import "testing"

func TestSharesLeaveFilesForTheStore(t *testing.T) {
	sum := 0
	for _, s := range services {
		if s.share.sixteenths < 1 || s.share.most < 1 {
			t.Errorf("the %s service has no share of connections", s.name)
		}
		sum += s.share.sixteenths
	}
	if sum > 14 {
		t.Errorf("the services take %d sixteenths of the file descriptors", sum)
	}
}
