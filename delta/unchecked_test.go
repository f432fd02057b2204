package delta

import (
	"errors"
	"net/http"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestImageWithOnlyAWholeHashIsLazyOnlyOnRequest(t *testing.T) {
	m, content := newFixedName(t), noise(1, 4<<20)
	m.images.publishWith("1", content, func(*PublishOptions) {})
	m.upload("1", time.Unix(1e9, 0))
	isComplete := func(f *follower) bool {
		_, err := f.Sync(t.Context())
		testenv.Check(t, err)
		return f.fetch("").complete()
	}
	if f := m.follower(withKeyring(""), lazily); !isComplete(f) || !f.log.has("--accept unchecked") {
		t.Errorf("the image is read unchecked, with the log %s", &f.log.text)
	}
	for _, pinned := range []bool{false, true} {
		f := m.follower(withKeyring(""), lazily, func(o *Options) { o.AcceptUnchecked = true })
		if isComplete(f) {
			t.Fatal("the image was downloaded first")
		}
		if pinned {
			_, err := f.Pin(t.Context(), "")
			testenv.Check(t, err)
		}
		// What was accepted once is not accepted for good.
		f.reopen(func(o *Options) { o.AcceptUnchecked = false })
		if _, err := f.Lease(""); !errors.Is(err, ErrNoVersion) {
			t.Errorf("the lease gave %v", err)
		}
		if !isComplete(f) {
			t.Error("the sync left the image incomplete")
		}
		m.server.Set(mirror.Faults{Status: http.StatusNotFound})
		f.serves(content)
		m.server.Set(mirror.Faults{})
	}
}
