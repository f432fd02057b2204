package keeper

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/internal/daemon/control"
	"github.com/deltafs/deltafs/internal/daemon/keeper/child"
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
	process func() *os.Process
	link    *link
	started time.Time
	// ready and updating are what it last said.
	ready, updating bool
	// messages is closed once the process has ended. The fields below are set by then.
	messages chan message
	output   headBuffer
	end      *os.ProcessState
	// excuse is the reason that it gave for ending, if any.
	excuse error
}

// headBuffer keeps the start of what is written to it, where a panic names its cause.
type headBuffer []byte

func (b *headBuffer) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), maxOutput-len(*b))]...)
	return len(p), nil
}

// startServer runs program, unless ahead does, and passes its log and progress to report.
func startServer(ahead *child.Process, program *File, dir string, report func(control.Reply)) (*server, error) {
	p, l, err := launch(ahead, program, child.Server, dir)
	if err != nil {
		return nil, err
	}
	s := &server{link: l, started: time.Now(), messages: make(chan message, 16)}
	// The first search takes a while, and the offer need not wait for it.
	s.process = sync.OnceValue(func() *os.Process {
		process, _ := os.FindProcess(p.PID) // On Unix it never fails.
		return process
	})
	go s.listen(p.Output, report)
	return s, nil
}

// wait returns once the process has ended, and its last words are read.
func (s *server) wait(output *os.File) {
	defer output.Close()
	var reading sync.WaitGroup
	reading.Go(func() { _, _ = io.Copy(&s.output, output) })
	s.end, _ = s.process().Wait()
	_ = output.SetReadDeadline(time.Now().Add(outputWait))
	reading.Wait()
}

func (s *server) listen(output *os.File, report func(control.Reply)) {
	defer close(s.messages)
	exited := make(chan struct{})
	go func() {
		defer close(exited)
		s.wait(output)
		// A child that it left may hold the link open. What it has sent can still be read.
		_ = s.link.conn.CloseRead()
	}()
	for {
		m, err := s.link.receive()
		if errors.Is(err, errProtocol) {
			s.excuse = err
			s.kill()
		}
		if err != nil {
			break
		}
		switch {
		case m.Kind != kindEvent:
			s.messages <- m
		case m.Reply.Result != nil:
			s.excuse = m.Reply.Result.Err()
		default:
			report(*m.Reply)
		}
	}
	// A server that is cut off from its keeper could start a second one.
	defer time.AfterFunc(outputWait, s.kill).Stop()
	<-exited
	s.link.close()
}

func (s *server) kill() { _ = s.process().Kill() }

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
	how := s.end.String()
	if line, _, _ := strings.Cut(strings.TrimSpace(string(s.output)), "\n"); line != "" {
		how += fmt.Sprintf("; %.300s", line)
	}
	return cmp.Or(s.excuse, fmt.Errorf("the serving process ended (%s)", how))
}

// killed reports whether s, which has ended, did so by SIGKILL.
func (s *server) killed() bool {
	status, ok := s.end.Sys().(syscall.WaitStatus)
	return ok && status.Signaled() && status.Signal() == syscall.SIGKILL && s.excuse == nil
}
