package remote

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

// replay is a server that gives fixed answers.
type replay struct{ *bytes.Reader }

func (replay) Alive()       {}
func (replay) Close() error { return nil }

// talk holds a whole conversation, and returns the pack.
func talk(answers []byte) ([]byte, error) {
	first, send, _ := overStream(io.Discard, replay{bytes.NewReader(answers)})
	c, err := start(first, send, "main")
	if err != nil {
		return nil, err
	}
	id, err := c.Tip()
	if err != nil {
		return nil, err
	}
	pack, err := c.Fetch(id, nil)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(pack)
}

// answersOf encodes packets. An empty one is a flush.
func answersOf(texts ...string) (r request) {
	for _, text := range texts {
		if text == "" {
			r.flush()
		} else {
			r.packet(text)
		}
	}
	return r
}

var (
	branch   = strings.Repeat("1", 40) + " refs/heads/main"
	answers0 = answersOf("# service=git-upload-pack\n", "", branch+"\x00shallow side-band-64k\n", "", "shallow x\n", "", "NAK\n", "\x01PA", "\x0250%", "\x01", "\x01CK", "")
	answers2 = answersOf("version 2\n", "fetch=shallow filter\n", "", branch+"\n", "", "packfile\n", "\x01PACK", "")
)

func TestAnswers(t *testing.T) {
	for _, answers := range [][]byte{answers0, answers2} {
		if pack, err := talk(answers); string(pack) != "PACK" || err != nil {
			t.Errorf("%q gave %q, %v", answers, pack, err)
		}
	}
	for want, answers := range map[string][]byte{
		"without its history":    answersOf(branch+"\x00side-band-64k\n", ""),
		`unknown hash "md5"`:     answersOf("version 2\n", "object-format=md5\n", ""),
		"is no sha256 hash":      answersOf(branch+"\x00object-format=sha256\n", ""),
		"where a length belongs": []byte("<html>"),
		"sends no pack":          append(answersOf(branch+"\x00shallow side-band-64k\n", ""), strings.Repeat("0004", 200_000)...),
	} {
		if _, err := talk(answers); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOfferedMultiAckIsTaken(t *testing.T) {
	const capabilities = "multi_ack multi_ack_detailed shallow side-band-64k"
	var sent strings.Builder
	ack := "ACK " + strings.Repeat("2", 40)
	first, send, _ := overStream(&sent, replay{bytes.NewReader(answersOf(branch+"\x00"+capabilities+"\n", "", "", ack+" common\n", ack+"\n", "\x01PACK", ""))})
	c, err := start(first, send, "main")
	testenv.Check(t, err)
	id, err := c.Tip()
	testenv.Check(t, err)
	pack, err := c.Fetch(id, nil)
	testenv.Check(t, err)
	if data, err := io.ReadAll(pack); string(data) != "PACK" || err != nil || !strings.Contains(sent.String(), " "+capabilities+"\n") {
		t.Errorf("%q gave %q, %v", sent.String(), data, err)
	}
}

func FuzzAnswers(f *testing.F) {
	f.Add([]byte(answers0))
	f.Add([]byte(answers2))
	f.Fuzz(func(t *testing.T, answers []byte) {
		if pack, err := talk(answers); len(pack) > len(answers) || err != nil && strings.ContainsAny(err.Error(), "\n\x1b") {
			t.Fatalf("got %q, %q", pack, err)
		}
	})
}
