package keeper

import (
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"strings"
	"time"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/daemon/host/memory"
	"github.com/deltafs/deltafs/fusefs/engine"
)

// leaveAfter is how long a stopped keeper in the foreground waits for the last users
// of its mount, before it leaves them to a keeper in the background.
const leaveAfter = time.Second

// trimAfter is how long a keeper must have been idle before it sheds memory.
const trimAfter = time.Second

// minProcs leaves a processor free while the engine's relays and the wait for the server
// block in the kernel. With none free, Go takes up to 10 ms to get one back.
const minProcs = 6

// keeper is used by the goroutine of run alone, but for its reporter.
type keeper struct {
	state State
	// connections has those of state.Mounts, by device.
	connections map[string]*engine.Conn
	server      *server
	restarts    restartPolicy
	reporter    *reporter
	// change is the mounting or reload under way, and waiting has the requests behind it.
	change  *change
	waiting []message
	stop    chan struct{}
	probed  <-chan struct{}
	leave   <-chan time.Time
	// failure is what run returns.
	failure error
}

func newKeeper(state State, log func(control.Notice)) *keeper {
	k := &keeper{
		state: state, connections: map[string]*engine.Conn{}, reporter: newReporter(log),
		stop: make(chan struct{}, 1),
	}
	k.state.KeeperPID = os.Getpid()
	if runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
	onStopSignal(k.askToStop)
	return k
}

func (k *keeper) askToStop() {
	select {
	case k.stop <- struct{}{}:
	default:
	}
}

// run returns once no server is needed any more.
func (k *keeper) run() error {
	defer k.reporter.flush()
	trim := time.NewTimer(trimAfter)
	for k.server != nil {
		select {
		case m, alive := <-k.server.messages:
			if alive {
				k.handle(m)
			} else {
				k.serverEnded()
			}
		case m, alive := <-k.change.joinerMessages():
			k.hearJoiner(m, alive)
		case <-k.probed:
			k.endChange(k.change.previous, nil)
		case <-k.stop:
			k.stopMounts()
		case <-k.leave:
			k.moveToBackground()
		case <-trim.C:
			memory.Shed()
			continue
		}
		k.serveWaiting()
		trim.Reset(trimAfter)
	}
	return k.failure
}

func (k *keeper) handle(m message) {
	switch m.Kind {
	case kindMount:
		k.mount()
	case kindReady:
		k.server.ready = true
		k.finishChange()
	case kindUpdating:
		k.server.updating = true
	case kindUpdated:
		k.server.updating = false
		k.restarts.updated()
	default:
		k.record(m)
	}
}

// record takes the messages that still count when their server has ended.
func (k *keeper) record(m message) {
	switch m.Kind {
	case kindKeep:
		k.state.keep(m.Name, m.File)
	case kindMemo:
		k.state.Memo = m.Data
	case kindEnded:
		k.dropMounts(func(mount *Mount) bool { return mount.Entry.Device == m.Name })
	case kindReload, kindYield, kindJoin:
		k.waiting = append(k.waiting, m)
	case kindStop:
		k.askToStop()
	}
}

func (k *keeper) serveWaiting() {
	for len(k.waiting) > 0 && k.change == nil && k.server != nil && k.server.ready {
		m := k.waiting[0]
		k.waiting = k.waiting[1:]
		switch client, err := linkOf(m.File.File); {
		case err != nil:
		case m.Kind == kindReload:
			k.reload(client, m.Name)
		case m.Kind == kindJoin:
			k.admit(client)
		default:
			k.yield(client)
		}
	}
}

// endServer returns once the server is gone. It may be ended at any instant.
func (k *keeper) endServer() {
	if k.server == nil {
		return
	}
	k.server.kill()
	for m := range k.server.messages {
		k.record(m)
	}
	k.server = nil
}

// serverEnded finds the server a successor, if any mount needs one.
func (k *keeper) serverEnded() {
	s := k.server
	k.server = nil
	if k.change != nil {
		k.failChange(s.failure())
		return
	}
	if k.dropGoneMounts(); len(k.state.Mounts) == 0 {
		return
	}
	if k.mayRestart(s, s.failure()) {
		k.resume()
	}
}

// resume starts a server with the present setup, or else ends the mounts.
func (k *keeper) resume() {
	for k.dropGoneMounts(); len(k.state.Mounts) > 0; k.dropGoneMounts() {
		s, _, err := k.prepare(k.state.Setup, ToResume, nil)
		if err == nil {
			k.install(s)
			return
		}
		if !k.mayRestart(s, err) {
			return
		}
	}
}

// mayRestart logs the end of s, which is nil if it never ran, and pauses. If servers
// keep failing it aborts the connections, so that no reader waits for ever.
func (k *keeper) mayRestart(s *server, cause error) bool {
	end := ending{at: time.Now()}
	if s != nil {
		end.age, end.ready, end.updating, end.killed = time.Since(s.started), s.ready, s.updating, s.killed()
		for line := range strings.Lines(string(s.output)) {
			k.reporter.log(slog.LevelError, strings.TrimSpace(line))
		}
	}
	verdict := k.restarts.after(end)
	if verdict.giveUp {
		k.failure = fmt.Errorf("%s: the serving process keeps failing, so the mount is aborted; mount it again. The last failure: %w", k.dir(), cause)
		k.dropMounts(func(*Mount) bool { return true })
		return false
	}
	k.state.Restarts++
	k.state.LastFailure, k.state.BackgroundDelay = cause.Error(), verdict.backgroundDelay
	k.reporter.log(slog.LevelWarn, fmt.Sprintf("%s: %v; starting another", k.dir(), cause))
	time.Sleep(verdict.pause)
	return true
}

// prepare starts a server, and returns it with its settings once it could take over.
// A server that comes with an error has ended.
func (k *keeper) prepare(setup Setup, purpose Purpose, joining *Job) (*server, []byte, error) {
	s, err := k.offer(setup, purpose, joining)
	if err != nil {
		return nil, nil, err
	}
	settings, err := s.awaitPrepared()
	return s, settings, err
}

// offer starts a server, and shows it the state.
func (k *keeper) offer(setup Setup, purpose Purpose, joining *Job) (*server, error) {
	state, done, err := k.lend(k.state.Mounts)
	if err != nil {
		return nil, err
	}
	defer done()
	s, err := startServer(setup.Program, k.dir(), k.reporter.report)
	if err != nil {
		return nil, err
	}
	state.Setup = setup
	_ = s.link.send(message{Kind: kindOffer, Purpose: purpose, State: state, Job: joining}) // If this fails, how it ended says more.
	return s, nil
}

// install has a prepared server take over. There must be no other.
func (k *keeper) install(s *server) {
	k.server = s
	k.sendMounts(kindTake, k.state.Mounts)
}

func (k *keeper) sendMounts(kind kind, mounts []*Mount) {
	state, done, err := k.lend(mounts)
	if err == nil {
		defer done()
		err = k.server.link.send(message{Kind: kind, State: state})
	}
	if err != nil {
		k.server.kill()
	}
}

// stopMounts detaches the mounts, which go on serving those who still use them. In the
// foreground it leaves alone those that have joined, since other commands made them.
func (k *keeper) stopMounts() {
	if k.state.Foreground && k.hasJoined() {
		k.detachMounts()
		k.leave = time.After(0)
		return
	}
	k.state.Stopped = true
	if k.change != nil {
		k.change.previous.Stopped = true
	}
	_ = k.server.link.send(message{Kind: kindStop})
	k.detachMounts()
	if k.state.Foreground && k.leave == nil {
		k.leave = time.After(leaveAfter)
	}
}

// dir names the mount in messages.
func (k *keeper) dir() string {
	if k.change != nil && k.change.job != nil {
		return k.change.job.Dir
	}
	return k.state.dir()
}
