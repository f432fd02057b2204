// Package remote asks a git repository for one commit, in versions 0 and 2 of git's
// protocol. It speaks smart HTTP and git:// itself, and runs ssh or git for other repositories.
package remote

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format/git/gitobject"
	"github.com/deltafs/deltafs/fetch"
)

// ErrNoRepository reports that a location is something else.
var ErrNoRepository = errors.New("it is no git repository")

// answer is what a server says.
type answer interface {
	io.ReadCloser
	// Alive restarts the wait for a stalled server.
	Alive()
}

// sender makes a request, of version 2 or not. Over a stream, each gets the same answer.
type sender func(r request, version2 bool) (answer, error)

// Conn is a conversation with a repository. It is not safe for concurrent use.
type Conn struct {
	Algorithm gitobject.Algorithm

	send         sender
	answer       answer
	packets      packets
	version2     bool
	capabilities map[string]string
	// names are what the reference may be called in full, best first, and found has what they point to.
	names []string
	found map[string]string
}

// Dial connects to a repository, which is the client's only mirror, to follow a branch or
// tag. The empty name means HEAD. ctx governs the whole conversation.
func Dial(ctx context.Context, mirror *fetch.Client, ref string) (*Conn, error) {
	dial := dialHTTP
	if endpoint, found := mirror.Endpoint(); endpoint.Scheme == "git" {
		dial = dialDaemon
	} else if found || mirror.IsLocal() {
		dial = dialCommand
	}
	advertisement, send, err := dial(ctx, mirror)
	if err != nil {
		return nil, err
	}
	c, err := start(advertisement, send, ref)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", mirror, errors.Join(err, advertisement.Close()))
	}
	return c, nil
}

// start reads the advertisement.
func start(advertisement answer, send sender, ref string) (*Conn, error) {
	c := &Conn{
		send: send, answer: advertisement, packets: packets{bufio.NewReaderSize(advertisement, 1<<17)},
		capabilities: map[string]string{}, names: fullNames(ref), found: map[string]string{},
	}
	var preamble bool
	visit := func(line string) {
		reference, capabilities, _ := strings.Cut(line, "\x00")
		switch {
		case strings.HasPrefix(line, "# service="):
			preamble = true
		case line == "version 2":
			c.version2 = true
		case c.version2:
			c.noteCapability(line)
		default:
			for capability := range strings.FieldsSeq(capabilities) {
				c.noteCapability(capability)
			}
			c.noteReference(reference)
		}
	}
	err := c.packets.eachLine(visit)
	if err == nil && preamble {
		err = c.packets.eachLine(visit)
	}
	switch name := c.capabilities["object-format"]; {
	case err != nil:
		return nil, err
	case name == gitobject.SHA256.String():
		c.Algorithm = gitobject.SHA256
	case name != "" && name != gitobject.SHA1.String():
		return nil, fmt.Errorf("the repository uses the unknown hash %.40q", name)
	}
	return c, nil
}

func fullNames(ref string) []string {
	switch {
	case ref == "" || ref == "HEAD":
		return []string{"HEAD"}
	case strings.HasPrefix(ref, "refs/"):
		return []string{ref}
	}
	return []string{"refs/heads/" + ref, "refs/tags/" + ref}
}

func (c *Conn) noteCapability(text string) {
	const maxCapabilities = 100
	if name, value, _ := strings.Cut(text, "="); len(c.capabilities) < maxCapabilities {
		c.capabilities[name] = value
	}
}

func (c *Conn) noteReference(line string) {
	id, rest, _ := strings.Cut(line, " ")
	if name, _, _ := strings.Cut(rest, " "); slices.Contains(c.names, name) {
		c.found[name] = id
	}
}

func (c *Conn) can(capability string) bool {
	_, ok := c.capabilities[capability]
	return ok
}

// ask makes a request, whose answer is then in c.packets.
func (c *Conn) ask(r request) error {
	next, err := c.send(r, c.version2)
	if err == nil && next != c.answer {
		c.answer = next
		c.packets.Reset(next)
	}
	return err
}

// command starts a request of version 2, up to its arguments.
func (c *Conn) command(name string) (r request) {
	r.line("command=%s", name)
	if c.can("object-format") {
		r.line("object-format=%s", c.Algorithm)
	}
	r.delimiter()
	return r
}

// Tip returns the commit or tag that the reference points to.
func (c *Conn) Tip() (gitobject.ID, error) {
	if c.version2 {
		r := c.command("ls-refs")
		for _, name := range c.names {
			r.line("ref-prefix %s", name)
		}
		r.flush()
		err := c.ask(r)
		if err == nil {
			err = c.packets.eachLine(c.noteReference)
		}
		if err != nil {
			return gitobject.ID{}, err
		}
	}
	for _, name := range c.names {
		if text, ok := c.found[name]; ok {
			id, err := gitobject.ParseID(text)
			if err == nil && id.Algorithm != c.Algorithm {
				err = gitobject.Invalid("%s is no %s hash", id, c.Algorithm)
			}
			return id, err
		}
	}
	if c.names[0] == "HEAD" {
		return gitobject.ID{}, errors.New("the repository is empty, or its HEAD names no branch: give one with --ref")
	}
	return gitobject.ID{}, fmt.Errorf("the repository has no %s", strings.Join(c.names, " and no "))
}

// Fetch asks for a commit or tag, without history, and returns the pack. That leaves out
// what the given commits hold, and may build on it. The conversation ends with the pack.
func (c *Conn) Fetch(want gitobject.ID, haves []gitobject.ID) (io.Reader, error) {
	r, err := c.startFetch(want)
	if err != nil {
		return nil, err
	}
	haves = slices.DeleteFunc(slices.Clone(haves), func(id gitobject.ID) bool { return id.Algorithm != c.Algorithm })
	for _, id := range haves {
		r.line("shallow %s", id)
	}
	if r.line("deepen 1"); !c.version2 {
		r.flush()
	}
	for _, id := range haves {
		r.line("have %s", id)
	}
	if r.line("done"); c.version2 {
		r.flush()
	}
	if err := c.ask(r); err != nil {
		return nil, err
	}
	return &packReader{Conn: c, asked: time.Now()}, nil
}

func (c *Conn) startFetch(want gitobject.ID) (r request, err error) {
	wishes := []string{"thin-pack", "ofs-delta", "no-progress"}
	switch {
	case c.version2 && slices.Contains(strings.Fields(c.capabilities["fetch"]), "shallow"):
		r = c.command("fetch")
		for _, wish := range wishes {
			r.line("%s", wish)
		}
		r.line("want %s", want)
	case !c.version2 && c.can("shallow") && c.can("side-band-64k"):
		// Azure DevOps refuses a client that cannot take several acknowledgements.
		wishes = slices.DeleteFunc(append(wishes, "multi_ack", "multi_ack_detailed"), func(wish string) bool { return !c.can(wish) })
		if c.can("object-format") {
			wishes = append(wishes, "object-format="+c.Algorithm.String())
		}
		r.line("want %s %s", want, strings.Join(append(wishes, "shallow", "side-band-64k"), " "))
	default:
		err = errors.New("the server cannot send a commit without its history")
	}
	return r, err
}

// Close ends the conversation.
func (c *Conn) Close() error { return c.answer.Close() }
