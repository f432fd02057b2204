package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
)

const (
	// prepareTimeout bounds a new server's reading of its settings, which needs no network.
	prepareTimeout = 30 * time.Second
	// outputWait bounds the wait for the last words of a server that has ended.
	outputWait = time.Second
	maxOutput  = 8 << 10
)

// server is a serving process, as its keeper sees it.
type server struct {
	process *exec.Cmd
	link    *link
	started time.Time
	// ready and updating are what it last said.
	ready, updating bool
	// messages is closed once the process has ended. The fields below are set by then.
	messages chan message
	output   headBuffer
	// reported is the reason that it gave for ending, if any.
	reported error
}

// headBuffer keeps the start of what is written to it, where a panic names its cause.
type headBuffer []byte

func (b *headBuffer) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxOutput-len(*b))]...)
	return len(p), nil
}

// startServer runs program, and passes its log and progress to report.
func startServer(program *File, dir string, report func(control.Reply)) (s *server, err error) {
	s = &server{started: time.Now(), messages: make(chan message, 16)}
	if s.process, s.link, err = launch(program, AsServer, dir, &s.output); err != nil {
		return nil, err
	}
	go s.listen(report)
	return s, nil
}

func (s *server) listen(report func(control.Reply)) {
	defer close(s.messages)
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		_ = s.process.Wait()
		// A child that it left may hold the link open. What it has sent can still be read.
		_ = s.link.conn.CloseRead()
	}()
	for {
		m, err := s.link.receive()
		if errors.Is(err, errProtocol) {
			s.reported = err
			s.kill()
		}
		if err != nil {
			break
		}
		switch {
		case m.Kind != kindEvent:
			s.messages <- m
		case m.Reply.Result != nil:
			s.reported = m.Reply.Result.Err()
		default:
			report(*m.Reply)
		}
	}
	// A server that is cut off from its keeper could start a second one.
	defer time.AfterFunc(outputWait, s.kill).Stop()
	<-exited
	s.link.close()
}

func (s *server) kill() { _ = s.process.Process.Kill() }

// awaitPrepared returns the settings that s has read for an offer. On an error s has ended.
func (s *server) awaitPrepared() ([]byte, error) {
	timeout := time.AfterFunc(prepareTimeout, s.kill)
	defer timeout.Stop()
	for m := range s.messages {
		if m.Kind == kindPrepared {
			return m.Data, nil
		}
	}
	if !timeout.Stop() {
		return nil, fmt.Errorf("the serving process gave no answer in %v", prepareTimeout)
	}
	return nil, s.failure()
}

// failure says how s ended.
func (s *server) failure() error {
	how := s.process.ProcessState.String()
	if line, _, _ := strings.Cut(strings.TrimSpace(string(s.output)), "\n"); line != "" {
		how += fmt.Sprintf("; %.300s", line)
	}
	return cmp.Or(s.reported, fmt.Errorf("the serving process ended (%s)", how))
}

// killed reports whether s, which has ended, did so by SIGKILL.
func (s *server) killed() bool {
	status, ok := s.process.ProcessState.Sys().(syscall.WaitStatus)
	return ok && status.Signaled() && status.Signal() == syscall.SIGKILL && s.reported == nil
}
