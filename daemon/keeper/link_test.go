package keeper

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/internal/base/unixsock"
	"github.com/deltafs/deltafs/internal/testenv"
)

func linkPair(t *testing.T) (a, b *link) {
	ours, theirs, err := unixsock.ToChild()
	testenv.Check(t, err)
	a = &link{conn: ours}
	b, err = linkOf(theirs)
	testenv.Check(t, err)
	t.Cleanup(a.close)
	t.Cleanup(b.close)
	return a, b
}

func fileOf(t *testing.T, content string) *File {
	path := filepath.Join(t.TempDir(), "file")
	testenv.WriteFile(t, path, []byte(content))
	file, err := os.Open(path)
	testenv.Check(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return &File{File: file}
}

// One control message can carry only 253 descriptors.
func TestEachFileOfAStateArrivesInItsPlace(t *testing.T) {
	state := &State{Setup: Setup{Program: fileOf(t, "program")}, Mounts: []*Mount{{Listeners: []*File{fileOf(t, "listener")}}}}
	for i := range 300 {
		state.keep(fmt.Sprint(i), fileOf(t, fmt.Sprint(i)))
	}
	a, b := linkPair(t)
	sent := make(chan error)
	go func() { sent <- a.send(message{Kind: kindTake, State: state}) }()
	m, err := b.expect(kindTake)
	testenv.Check(t, errors.Join(err, <-sent))
	defer closeAll(m.files())
	files := m.State.Kept
	files["program"], files["listener"] = m.State.Program, m.State.Mounts[0].Listeners[0]
	for want, file := range files {
		if got, err := io.ReadAll(file.File); string(got) != want {
			t.Errorf("the file %q holds %q, %v", want, got, err)
		}
	}
	if len(files) != 302 {
		t.Errorf("%d files arrived", len(files))
	}
}

func TestMessagesOfOtherReleases(t *testing.T) {
	for name, c := range map[string]struct {
		header header
		body   string
		want   error
	}{
		"added fields":  {header{Version: protocolVersion}, `{"Kind": "ready", "Later": 1}`, nil},
		"later version": {header{Version: protocolVersion + 1}, `{"Kind": "ready"}`, errProtocol},
		"another kind":  {header{Version: protocolVersion}, `{"Kind": "later"}`, errProtocol},
		"changed field": {header{Version: protocolVersion}, `{"Kind": "ready", "Name": 1}`, errProtocol},
		"too large":     {header{Version: protocolVersion, Size: maxMessageSize}, `{}`, errProtocol},
	} {
		a, b := linkPair(t)
		c.header.Size += uint32(len(c.body))
		frame, err := binary.Append(nil, binary.LittleEndian, c.header)
		testenv.Check(t, err)
		_, err = a.conn.Write(append(frame, c.body...))
		testenv.Check(t, err)
		if _, err := b.expect(kindReady); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
