package delta

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	// maxSurveyed bounds the mirrors that one update compares.
	maxSurveyed = 8
	// insistences is how often mirrors that are all behind are asked again. One name can
	// stand for several servers that are out of step.
	insistences = 3
)

// grace is how long other mirrors get to answer once one has answered well, with
// something new or without.
type grace struct{ withNews, without time.Duration }

var defaultGrace = grace{withNews: 2 * time.Second, without: 5 * time.Second}

// survey is one reading of the mirrors' indexes.
type survey struct {
	*Syncer
	// mirrors counts the bytes for whoever asked.
	mirrors *fetch.Client
	state   cache.State
	keyring *pgp.Keyring
	admit   func(offer) error
	// insist takes every failure for a cache's fault, and asks again past it.
	insist bool
	// insisted counts the earlier rounds that did so.
	insisted int
}

// answer is what a mirror has said, if it was heard.
type answer struct {
	mirror *fetch.Client
	heard  bool
	offer  offer
	err    error
}

// eachOffer passes the mirrors' indexes to use, the newest first, until that succeeds.
// It leaves out those that admit rejects. Admit may be called concurrently, but never
// during use.
func (s *Syncer) eachOffer(ctx context.Context, mirrors *fetch.Client, state cache.State, admit, use func(offer) error) (err error) {
	v := &survey{Syncer: s, mirrors: mirrors, state: state, admit: admit}
	if v.keyring, err = s.keys.load(); err != nil {
		return err
	}
	answers := v.readAll(ctx)
	refreshed, err := v.refreshKeys(ctx, answers)
	if err != nil {
		return err
	}
	if refreshed {
		if v.keyring, err = s.keys.load(); err != nil {
			return err
		}
		answers = v.readAll(ctx)
	}
	err = v.useBest(ctx, answers, use)
	for v.insist = true; v.worthInsisting(ctx, err); v.insisted++ {
		s.origin.dir.Close() // A new connection may reach another server.
		err = v.useBest(ctx, v.readAll(ctx), use)
	}
	return err
}

func (v *survey) worthInsisting(ctx context.Context, err error) bool {
	switch {
	case err == nil || isFinal(ctx, err) || v.origin.dir.IsLocal():
		return false
	case errors.Is(err, ErrBehind):
		return v.insisted < insistences
	}
	stale := errors.Is(err, fetch.ErrCorrupt) || errors.Is(err, fetch.ErrNotFound) || errors.Is(err, errIndexExpired)
	return stale && v.insisted == 0
}

// useBest tries the answers in order. The mirrors that were not heard come last.
func (v *survey) useBest(ctx context.Context, answers []answer, use func(offer) error) error {
	var failures errorList
	for _, a := range v.newestFirst(answers) {
		if !a.heard {
			a = v.read(ctx, a.mirror)
		}
		err := a.err
		if err == nil {
			err = v.admit(a.offer)
		}
		if err == nil {
			v.noteListing(a.offer)
			err = use(a.offer)
		}
		if err == nil {
			v.warnOfOthers(answers, failures)
		}
		if err == nil || isFinal(ctx, err) {
			return err
		}
		failures = append(failures, err)
	}
	return failures
}

// warnOfOthers tells of the failures that another mirror has made up for.
func (v *survey) warnOfOthers(answers []answer, failures errorList) {
	if first := answers[0].err; first != nil {
		failures = append(failures, first)
	}
	if len(failures) > 0 {
		v.opts.Log.Warn("another mirror was used: " + failures.Error())
	}
}

// newestFirst orders good answers by their index, and otherwise keeps the mirrors' order.
func (v *survey) newestFirst(answers []answer) []answer {
	var good, rest []answer
	for _, a := range answers {
		if !a.heard || a.err != nil {
			rest = append(rest, a)
		} else if i := slices.IndexFunc(good, func(b answer) bool { return isNewer(v.state, a.offer, b.offer) }); i >= 0 {
			good = slices.Insert(good, i, a)
		} else {
			good = append(good, a)
		}
	}
	return append(good, rest...)
}

// readAll asks the mirrors at once, and does not wait long for the slow ones. Of many
// mirrors it asks the first and a sample of the others.
func (v *survey) readAll(ctx context.Context) []answer {
	mirrors := v.mirrors.Mirrors()
	answers := make([]answer, len(mirrors))
	for i, mirror := range mirrors {
		answers[i].mirror = mirror
	}
	reading, stop := context.WithCancel(ctx)
	defer stop()
	var readers sync.WaitGroup
	ask := func(i int) {
		readers.Go(func() {
			a := v.read(reading, mirrors[i])
			if reading.Err() != nil {
				return
			}
			answers[i] = a
			if wait, ok := v.graceAfter(a); ok {
				time.AfterFunc(wait, stop)
			}
		})
	}
	ask(0)
	for _, i := range rand.Perm(len(mirrors) - 1)[:min(len(mirrors), maxSurveyed)-1] {
		ask(i + 1)
	}
	readers.Wait()
	return answers
}

// graceAfter returns how long to wait for other mirrors after this answer. One that is
// of no use, or that has stood still for too long, sets no limit.
func (v *survey) graceAfter(a answer) (time.Duration, bool) {
	if a.err != nil || v.admit(a.offer) != nil {
		return 0, false
	}
	if v.isNews(a.offer) {
		return v.grace.withNews, true
	}
	return v.grace.without, v.CheckCurrent() == nil
}

// isNews reports whether an offer is not the one that the cache follows already.
func (v *survey) isNews(o offer) bool {
	current, _ := v.state.Find(v.state.Current)
	head := o.Head()
	order := compareToNewest(v.state, head)
	return order > 0 || order == 0 && (current.ID != head.ID || v.state.Newest.Signer != head.Stamp.Signer)
}

var errRejected = fetch.BadCopy(errors.New("the index is rejected"))

// read gets one mirror's index, and asks again past the caches for one that fails a check.
func (v *survey) read(ctx context.Context, mirror *fetch.Client) answer {
	if v.insisted > 0 {
		// Where servers take requests in turn, each reading could start on the same one.
		_, _ = mirror.Fresh().Size(ctx, sumfile.Name)
	}
	result := answer{mirror: mirror}
	_ = mirror.UntilGood(ctx, func(from *fetch.Client) error {
		o, err := v.detect(ctx, from, v.keyring, v.state)
		if err == nil && v.insist {
			err = v.admit(o)
		}
		if err == nil || !result.heard {
			result = answer{mirror: mirror, heard: true, offer: o, err: err}
		}
		switch {
		case err == nil || ctx.Err() != nil || errors.Is(err, fetch.ErrUnavailable):
			return nil
		case v.insist:
			return errRejected
		case errors.Is(err, ErrBehind):
			return nil // Mirrors often lag, and another may do.
		}
		return fetch.BadCopy(err)
	})
	return result
}

// errorList is the failures of several mirrors, on one line.
type errorList []error

func (l errorList) Unwrap() []error { return l }

func (l errorList) Error() string {
	var messages []string
	for _, err := range l {
		if message := err.Error(); !slices.Contains(messages, message) {
			messages = append(messages, message)
		}
	}
	return strings.Join(messages, "; ")
}
