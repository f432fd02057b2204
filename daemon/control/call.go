package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/deltafs/deltafs/daemon/host/mounttable"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

const (
	// listenWait covers the moment between a daemon's mounting and its listening.
	listenWait = 500 * time.Millisecond
	// statusTimeout keeps one stuck daemon from hiding the state of the others.
	statusTimeout = 10 * time.Second
	// maxTries bounds the repeats of a request whose server ends before it answers.
	maxTries = 3
)

// send connects to a mount's daemon and sends it a request.
func send(m mounttable.Mount, request Request) (net.Conn, error) {
	stranger := !Peer{UID: uint32(os.Geteuid())}.Controls(m.Owner)
	if stranger && !request.Op.ChangesNothing() {
		return nil, fmt.Errorf("%s: %w", m.Dir, ErrRestricted)
	}
	for deadline, last := time.Now().Add(listenWait), false; !last; time.Sleep(20 * time.Millisecond) {
		last = time.Now().After(deadline)
		for conn := range OfMount(m).Dial {
			if json.NewEncoder(conn).Encode(rawpath.JSON(request)) == nil {
				return conn, nil
			}
			_ = conn.Close()
		}
	}
	if stranger {
		return nil, fmt.Errorf("the daemon of %s is gone, or this user cannot reach it; ask as the user who mounted it", m.Dir)
	}
	return nil, fmt.Errorf("the daemon of %s is gone; mount it again", m.Dir)
}

// Call sends a request to a mount's daemon and waits for the result. If the serving process
// ends before it answers, its successor is asked, where that does no harm.
func Call(m mounttable.Mount, request Request, watch func(Reply)) (Result, error) {
	for try := 1; ; try++ {
		conn, err := send(m, request)
		if err != nil {
			return Result{}, err
		}
		if request.Op == OpStatus {
			_ = conn.SetDeadline(time.Now().Add(statusTimeout))
		}
		repeatable := request.Op != OpRollback
		result, err := Receive(conn, func(reply Reply) {
			repeatable = repeatable && reply.Change == nil
			if watch != nil {
				watch(reply)
			}
		})
		_ = conn.Close()
		if errors.Is(err, errEnded) && repeatable && try < maxTries {
			continue
		}
		if errors.Is(err, errEnded) || errors.Is(err, errSilent) {
			err = fmt.Errorf("%s: %w", m.Dir, err)
		}
		return result, err
	}
}
