package daemon

import (
	"testing"
	"time"
)

func TestCheckUnderAFastClockDoesNotPostponeTheNext(t *testing.T) {
	now := time.Now().Round(0) // As read from the cache, with no monotonic part.
	for _, checked := range []time.Time{now.AddDate(1, 0, 0), now.AddDate(-1, 0, 0), {}} {
		if left := remainder(time.Hour, checked); left != 0 {
			t.Errorf("after a check at %v the next is %v away", checked, left)
		}
	}
	if left := remainder(48*time.Hour, now.Add(-24*time.Hour)); left <= 0 || left > 24*time.Hour {
		t.Errorf("half way the next check is %v away", left)
	}
}
