package control

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/internal/testenv"
)

// scriptedDaemon answers the requests in turn with the given lines, and hangs up after each.
func scriptedDaemon(t *testing.T, answers ...string) (m mounttable.Mount, asked *atomic.Int32) {
	m, asked = mounttable.Mount{Dir: "/tree", Device: "test-" + rand.Text(), Owner: os.Geteuid()}, new(atomic.Int32)
	listeners, err := OfMount(m).Listen()
	testenv.Check(t, err)
	for _, listener := range listeners {
		listener.SetUnlinkOnClose(true)
		t.Cleanup(func() { _ = listener.Close() })
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_ = json.NewDecoder(conn).Decode(new(Request))
				_, _ = conn.Write([]byte(answers[min(int(asked.Add(1)), len(answers))-1]))
				_ = conn.Close()
			}
		}()
	}
	return m, asked
}

func TestRequestIsRepeatedOnlyWhereThatDoesNoHarm(t *testing.T) {
	const done = `{"result": {}}`
	for name, c := range map[string]struct {
		op      Op
		answers []string
		asked   int32
		want    error
	}{
		"sync":                  {OpSync, []string{`{"notice": {}}`, done}, 2, nil},
		"sync without end":      {OpSync, []string{""}, maxTries, errEnded},
		"rollback":              {OpRollback, []string{"", done}, 1, errEnded},
		"diff that has printed": {OpDiff, []string{`{"change": {}}`, done}, 1, errEnded},
		"an error":              {OpSync, []string{`{"result": {"error": "no"}}`, done}, 1, remoteError{text: "no"}},
	} {
		m, asked := scriptedDaemon(t, c.answers...)
		if _, err := Call(m, Request{Op: c.op}, nil); !errors.Is(err, c.want) || asked.Load() != c.asked {
			t.Errorf("%s: got %v after %d requests", name, err, asked.Load())
		}
	}
}

func TestDaemonIsReachedWithNoSocketFile(t *testing.T) {
	m, _ := scriptedDaemon(t, `{"result": {"status": {"pid": 7}}}`)
	for _, path := range OfMount(m).files() {
		testenv.Check(t, os.Remove(path))
	}
	if result, err := Call(m, Request{Op: OpStatus}, nil); result.Status.PID != 7 {
		t.Errorf("got %+v, %v", result, err)
	}
	m.Device += "-other"
	if _, err := Call(m, Request{Op: OpStatus}, nil); err == nil || !strings.Contains(err.Error(), "is gone") {
		t.Errorf("got %v", err)
	}
}

func TestOuterID(t *testing.T) {
	for idMap, want := range map[string]int{"": 5, "0 0 4294967295\n": 5, "0 1000 1\n1 100000 65536\n": 100004, "0 1000 5\n": 5} {
		if got := outerID(idMap, 5); got != want {
			t.Errorf("%q: got %d, want %d", idMap, got, want)
		}
	}
}
