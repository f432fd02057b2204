package s3mirror

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/internal/base/dirlock"
)

const leaseName = ".deltafs-lease"

// A publisher rewrites its lease every leaseRenewal. One that stays unchanged for
// leaseLifetime was left by a killed run. No clocks are compared.
var leaseRenewal, leaseLifetime = 2 * time.Second, 15 * time.Second

// lease is a publisher's hold on a mirror.
type lease struct {
	mirror *Mirror
	stop   func()
	// holder starts each text that this publisher writes.
	holder string

	mu      sync.Mutex
	etag    string
	renewed time.Time
}

// Lock implements [publish.Mirror]. It does not create the bucket.
func (m *Mirror) Lock(ctx context.Context) (io.Closer, error) {
	l := &lease{mirror: m, holder: fmt.Sprintf(holderFormat, machine(), os.Getpid()) + rand.Text()}
	err := l.awaitVacancy(ctx)
	if err == nil {
		err = l.take(ctx)
	}
	if isChanged(err) {
		return nil, fmt.Errorf("%s: %w", m, dirlock.ErrBusy)
	} else if err != nil {
		return nil, err
	}
	if m.conditions == unsupported {
		m.log.Warn(fmt.Sprintf("the store of %s lacks conditional writes, so two publishers that start together could lose a version: run one at a time", m))
	}
	renewing, cancel := context.WithCancel(ctx)
	var renewer sync.WaitGroup
	renewer.Go(func() { l.keep(renewing) })
	m.lease, l.stop = l, func() { cancel(); renewer.Wait() }
	return l, nil
}

// awaitVacancy returns a changedError if the lease has a holder who renews it.
func (l *lease) awaitVacancy(ctx context.Context) error {
	found, err := l.mirror.read(ctx, leaseName)
	if l.etag = found.etag; err != nil || found.etag == absent || holderIsGone(found.data) {
		return err
	}
	l.mirror.log.Info(fmt.Sprintf("%s is locked; waiting up to %v to see whether its publisher still runs", l.mirror, leaseLifetime))
	for deadline := time.Now().Add(leaseLifetime); time.Now().Before(deadline); {
		select {
		case <-time.After(leaseRenewal / 2):
		case <-ctx.Done():
			return ctx.Err()
		}
		now, err := l.mirror.read(ctx, leaseName)
		if l.etag = now.etag; err != nil || now.etag == absent {
			return err
		} else if now.etag != found.etag {
			return changedError{now}
		}
	}
	return nil
}

// take writes the lease, and learns on the way how the store treats conditions.
func (l *lease) take(ctx context.Context) error {
	m := l.mirror
	for ; m.conditions != unsupported; m.conditions++ {
		err := l.probe(ctx)
		// Stores reject conditions with 501 or, as Alibaba's OSS does, with 400. A 400 that has
		// another cause meets the plain write too.
		rejected := statusOf(err) == http.StatusNotImplemented || statusOf(err) == http.StatusBadRequest
		if !rejected && !errors.Is(err, errMisjudged) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	if err := l.write(ctx); err != nil {
		return err
	}
	// Of two publishers that have both written, the earlier one finds that out now.
	time.Sleep(leaseRenewal / 2)
	return l.write(ctx)
}

// probe makes two writes that the store must take, and two that it must refuse.
func (l *lease) probe(ctx context.Context) error {
	for _, wrong := range []string{absent, strings.Repeat("0", 32)} {
		if err := l.write(ctx); err != nil {
			return err
		}
		etag, err := l.mirror.putBytes(ctx, leaseName, l.text(), l.mirror.conditions.onlyIf(wrong))
		if err == nil {
			l.etag = etag
			return errors.ErrUnsupported
		} else if !isConflict(err) {
			return err
		}
	}
	return nil
}

func (l *lease) write(ctx context.Context) error {
	began := time.Now()
	etag, err := l.mirror.swap(ctx, leaseName, l.etag, l.text())
	if changed, ok := errors.AsType[changedError](err); ok && bytes.HasPrefix(changed.now.data, []byte(l.holder)) {
		// An earlier write was stored, and its answer never came.
		etag, err = l.mirror.swap(ctx, leaseName, changed.now.etag, l.text())
	}
	if err == nil {
		l.etag, l.renewed = etag, began
	}
	return err
}

func (l *lease) keep(ctx context.Context) {
	for {
		select {
		case <-time.After(leaseRenewal):
			// A slow answer must leave time for another try. Whoever needs the lease meets
			// any error again.
			write, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaseLifetime/2)
			_ = l.confirm(write, 0)
			cancel()
		case <-ctx.Done():
			return
		}
	}
}

// confirm renews a lease that is older than maxAge, and fails if it has been taken over.
func (l *lease) confirm(ctx context.Context, maxAge time.Duration) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.renewed) < maxAge {
		return nil
	}
	err := l.write(ctx)
	if isChanged(err) {
		return fmt.Errorf("%s: another publisher has taken over, so this one stops; publish again when it has finished", l.mirror)
	}
	return err
}

// Close gives the lease up, even after an interrupt.
func (l *lease) Close() error {
	defer l.mirror.client.Close()
	l.stop()
	ctx, cancel := context.WithTimeout(context.Background(), leaseLifetime)
	defer cancel()
	if err := l.confirm(ctx, leaseRenewal); err != nil {
		return err
	}
	return l.mirror.remove(ctx, leaseName)
}

const holderFormat = "machine %s process %d "

// text is new each time, and so is its ETag.
func (l *lease) text() []byte { return []byte(l.holder + "-" + rand.Text() + "\n") }

// holderIsGone spares the wait when the holder was a process of this machine.
func holderIsGone(text []byte) bool {
	var where string
	var pid int
	_, err := fmt.Sscanf(string(text), holderFormat, &where, &pid)
	return err == nil && where == machine() && pid > 0 && errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
}

// machine is equal for the processes that know each other by the same numbers.
var machine = sync.OnceValue(func() string {
	boot, bootErr := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, err := os.Readlink("/proc/self/ns/pid")
	if bootErr != nil || err != nil {
		return rand.Text()
	}
	return fmt.Sprintf("%.8x", sha256.Sum256(append(boot, namespace...)))
})
