package delta

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/index"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/snapshot/container"
)

// obtained is an open generation whose record is as the state should have it.
type obtained struct {
	*Lease
	// replaces, if set, is a generation of the same release that is of no more use.
	replaces cache.Key
}

// obtain returns a release's generation: the one that is here, or else a new one. It
// changes no state.
func (u *update) obtain(ctx context.Context, o index.Offer, release format.Release) (got obtained, err error) {
	head, key := o.Head(), u.keyOf(o, release)
	if got.Lease, err = u.findKept(o, release); err != nil {
		return got, err
	}
	if got.Lease != nil && got.isStranded(ctx) {
		// Its readers must not get the new file's bytes, so another generation takes its place.
		got.Close()
		got.replaces, key = got.record.Key, got.record.Key
		for taken := true; taken; {
			key = cache.KeyOf(got.record.Format, got.record.Version, string(key))
			taken = slices.ContainsFunc(u.generations.all(), func(gen cache.Generation) bool { return gen.Key == key })
		}
	} else if got.Lease != nil {
		// The present signer takes over, unless its index says nothing of the content.
		if head.Stamp.Signer != "" && (got.record.IDIsHash() || got.record.Key == key) {
			got.record.Signer = head.Stamp.Signer
		}
		redate(&got.record, u.state(), head, release)
		return got, nil
	}
	if err := u.failed[key]; err != nil {
		return got, err
	}
	gen := cache.Generation{
		Key: key, Format: o.Format.Name, Name: release.Name, Version: release.Version, ID: release.ID, PromotedID: release.PromotedID,
		Variant: release.Variant, Description: release.Description, File: o.File, Signer: head.Stamp.Signer,
		Fetched: time.Now(), Epoch: u.state().Epoch,
	}
	redate(&gen, u.state(), head, release)
	if got.Lease, err = u.build(ctx, o, release, gen); err != nil {
		u.failed[key], u.lastFailure = err, err
		return got, err
	}
	got.record.Fetched, got.record.Complete = got.gen.Fetched, got.complete()
	return got, nil
}

// keyOf names the generation for a release. What was built without a signature, or
// under another, is never taken for what this one vouches for.
func (u *update) keyOf(o index.Offer, release format.Release) cache.Key {
	id := release.ID + "\x00" + o.Head().Stamp.Signer
	if epoch := u.state().Epoch; epoch > 0 {
		id += fmt.Sprint("\x00", epoch)
	}
	return cache.KeyOf(o.Format.Name, release.Version, id)
}

// findKept opens the usable generation that already holds release, if there is one.
func (u *update) findKept(o index.Offer, release format.Release) (*Lease, error) {
	state, key := u.state(), u.keyOf(o, release)
	for _, gen := range u.generations.all() {
		same := gen.Format == o.Format.Name && gen.Version == release.Version && gen.ID == release.ID
		// Where the ID is only the version, a rebuilt mirror may give it to other content.
		same = same && (gen.IDIsHash() || gen.Epoch == state.Epoch)
		vouched := u.keys.VouchFor(gen.Signer) == nil || gen.Key == key || o.Format.IDCoversImage && gen.Complete
		if !same || !vouched {
			continue
		}
		lease, err := u.leaseIfSound(gen)
		if _, listed := state.Find(gen.Key); lease != nil && !listed {
			lease.record.Complete = lease.complete()
		}
		if lease != nil || err != nil {
			return lease, err
		}
	}
	return nil, nil
}

// leaseIfSound returns nil for a generation that has to be fetched again. It is an error if
// that would not help.
func (u *update) leaseIfSound(gen cache.Generation) (*Lease, error) {
	lease, err := u.lease(gen)
	switch {
	case errors.Is(err, container.ErrChoice) || errors.Is(err, errClosed) || isShortage(err):
		return nil, err
	case err != nil && !errors.Is(err, ErrNoVersion):
		u.opts.Log.Warn(fmt.Sprintf("version %s in the cache is damaged, and is fetched again: %v", gen.Version, err))
	}
	return lease, nil
}

// isStranded reports whether the file that a generation reads from has been written again.
func (l *Lease) isStranded(ctx context.Context) bool {
	image, ok := l.gen.image.(format.FileImage)
	return ok && image.Stranded(ctx)
}

// isShortage reports whether the machine lacked descriptors or memory, which says nothing of the cache.
func isShortage(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// complete fetches the rest of a generation, if that is wanted or its parts cannot be checked.
func (u *update) complete(ctx context.Context, lease *Lease, wanted bool) error {
	if (lease.record.Complete || !wanted) && lease.checkVerifiable() == nil {
		return nil
	}
	err := u.counting(lease, func() error { return lease.fetch(ctx, nil) })
	lease.record.Complete = lease.complete()
	if refusal := lease.checkVerifiable(); refusal != nil {
		return errors.Join(err, refusal)
	}
	return err
}

// checkVerifiable refuses a generation that would serve bytes before their hash can be checked.
func (l *Lease) checkVerifiable() error {
	if image, ok := l.gen.image.(format.FileImage); ok && image.Unverified() && !l.syncer.opts.AcceptUnchecked {
		return fmt.Errorf("version %s is incomplete, and its only hash covers the whole, so without --accept unchecked it is %w", l.gen.Version, ErrNoVersion)
	}
	return nil
}
