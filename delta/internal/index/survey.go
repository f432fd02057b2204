package index

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/trust/pgp"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

const (
	// maxSurveyed bounds the mirrors that one update compares.
	maxSurveyed = 8
	// maxRetries is how often mirrors that are all behind are asked again. One name can
	// stand for several servers that are out of step.
	maxRetries = 3
	// maxNamed bounds the failures that a message names.
	maxNamed = 4
)

// survey is one reading of the mirrors' indexes.
type survey struct {
	*Chooser
	Request
	keyring *pgp.Keyring
	// retries counts the rounds before this one. A later round takes every failure for a
	// web cache's fault, and asks again past it.
	retries int
}

// answer is what a mirror has said, if it was heard.
type answer struct {
	mirror *fetch.Client
	// via is the answer that named the mirror, if a list did.
	via   *answer
	heard bool
	offer Offer
	// list is set, in place of an index, when the mirror only names others.
	list *format.MirrorList
	err  error
}

func (v *survey) worthRetrying(ctx context.Context, err error) bool {
	switch {
	case err == nil || format.IsFinal(ctx, err) || v.Client.IsLocal():
		return false
	case errors.Is(err, format.ErrBehind):
		return v.retries < maxRetries
	}
	stale := errors.Is(err, fetch.ErrCorrupt) || errors.Is(err, fetch.ErrNotFound) || errors.Is(err, ErrExpired)
	return stale && v.retries == 0
}

// useBest tries the answers in order. The mirrors that were not heard come last.
func (v *survey) useBest(ctx context.Context, answers []answer, use func(Offer) error) error {
	var failures errorList
	for queue := v.newestFirst(answers); len(queue) > 0; {
		a := queue[0]
		if queue = queue[1:]; !a.heard {
			queue = append(v.newestFirst(v.expand(ctx, v.read(ctx, a))), queue...)
			continue
		}
		err := a.err
		if err == nil {
			err = v.Admit(a.offer)
		}
		if err == nil {
			err = use(a.offer)
		}
		if err == nil {
			v.warnOfOthers(answers, failures)
		}
		if err == nil || format.IsFinal(ctx, err) {
			return err
		}
		failures = append(failures, err)
	}
	return failures
}

// warnOfOthers tells of the failures that another mirror has made up for. Those of a
// list's first mirror are not the user's to mend.
func (v *survey) warnOfOthers(answers []answer, failures errorList) {
	if first := answers[0]; first.err != nil && first.via == nil {
		failures = append(failures, first.err)
	}
	if len(failures) > 0 {
		v.Source.Log.Warn("another mirror was used: " + failures.Error())
	}
}

// newestFirst orders good answers by their index, and otherwise keeps the mirrors' order.
func (v *survey) newestFirst(answers []answer) []answer {
	var good, rest []answer
	for _, a := range answers {
		if !a.heard || a.err != nil {
			rest = append(rest, a)
		} else if i := slices.IndexFunc(good, func(b answer) bool { return isNewer(v.State, a.offer, b.offer) }); i >= 0 {
			good = slices.Insert(good, i, a)
		} else {
			good = append(good, a)
		}
	}
	return append(good, rest...)
}

func (v *survey) readAll(ctx context.Context) []answer {
	return v.expand(ctx, v.ask(ctx, v.Client, nil)...)
}

// expand replaces each list by the answers of the mirrors that it names.
func (v *survey) expand(ctx context.Context, answers ...answer) (expanded []answer) {
	for _, a := range answers {
		if a.list == nil {
			expanded = append(expanded, a)
		} else {
			expanded = append(expanded, v.ask(ctx, a.list.Mirrors, &a)...)
		}
	}
	return expanded
}

// ask reads a client's mirrors at once, and does not wait long for the slow ones. Of many
// mirrors it asks the first and a sample of the others.
func (v *survey) ask(ctx context.Context, client *fetch.Client, via *answer) (answers []answer) {
	for _, mirror := range client.Mirrors() {
		answers = append(answers, answer{mirror: mirror, via: via})
	}
	reading, stop := context.WithCancel(ctx)
	defer stop()
	var readers sync.WaitGroup
	for _, i := range append(rand.Perm(len(answers) - 1)[:min(len(answers), maxSurveyed)-1], -1) {
		readers.Go(func() {
			a := v.read(reading, answers[i+1])
			if reading.Err() != nil {
				return
			}
			answers[i+1] = a
			if wait, ok := v.graceAfter(a); ok {
				time.AfterFunc(wait, stop)
			}
		})
	}
	readers.Wait()
	return answers
}

// graceAfter returns how long to wait for other mirrors after this answer. One that is
// of no use, or that has stood still for too long, sets no limit.
func (v *survey) graceAfter(a answer) (time.Duration, bool) {
	switch {
	case a.list != nil:
		return v.Grace.WithNews, true
	case a.err != nil || v.Admit(a.offer) != nil:
		return 0, false
	case a.offer.Head().Latest:
		return 0, true
	case v.isNews(a.offer):
		return v.Grace.WithNews, true
	}
	return v.Grace.Without, !v.Overdue
}

// isNews reports whether an offer is not the one that the cache follows already.
func (v *survey) isNews(o Offer) bool {
	current, _ := v.State.Find(v.State.Current)
	head := o.Head()
	order := CompareToNewest(v.State, head)
	return order > 0 || order == 0 && (current.ID != head.ID || v.State.Newest.Signer != head.Stamp.Signer)
}

var errRejected = fetch.BadCopy(errors.New("the index is rejected"))

// read gets one mirror's index, and asks again past the caches for one that fails a check.
func (v *survey) read(ctx context.Context, a answer) answer {
	if v.retries > 1 {
		// Where servers take requests in turn, each reading could start on the same one.
		_, _ = a.mirror.Fresh().Size(ctx, sumfile.Name)
	}
	_ = a.mirror.UntilGood(ctx, func(from *fetch.Client) error {
		o, err := v.readFrom(ctx, from, a.via)
		list, isList := errors.AsType[*format.MirrorList](err)
		if isList {
			err = nil
		} else if err == nil && v.retries > 0 {
			err = v.Admit(o)
		}
		if err == nil || !a.heard {
			a.heard, a.offer, a.list, a.err = true, o, list, err
		}
		switch {
		case err == nil || ctx.Err() != nil || errors.Is(err, fetch.ErrUnavailable):
			return nil
		case v.retries > 0:
			return errRejected
		case errors.Is(err, format.ErrBehind):
			return nil // Mirrors often lag, and another may do.
		}
		return fetch.BadCopy(err)
	})
	return a
}

func (v *survey) readFrom(ctx context.Context, mirror *fetch.Client, via *answer) (o Offer, err error) {
	if via == nil {
		o, err = v.detect(ctx, mirror)
	} else {
		o = via.offer
		o.Client = via.list.Mirrors.Prefer(mirror)
		o.Index, err = via.list.ReadIndex(ctx, mirror)
	}
	if err == nil && v.keyring != nil && o.Head().Stamp.Signer == "" {
		err = fmt.Errorf("%s: no signature vouches for the index", mirror)
	}
	return o, err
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
	if more := len(messages) - maxNamed; more > 1 {
		messages = append(messages[:maxNamed], fmt.Sprintf("and %d more mirrors failed", more))
	}
	return strings.Join(messages, "; ")
}
