package fileimage

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/container"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

// The file of runs holds the names of the image and of its base, then each squashfs.Run in
// little-endian order, then its own SHA-256. It only saves time: one that is missing,
// damaged or about other images is passed over.

// imageName stands for one filesystem in one complete image.
type imageName [sha256.Size]byte

func (d directory) name(choice container.Choice) (imageName, bool) {
	rec, err := d.readRecord()
	return sha256.Sum256(fmt.Appendf(nil, "%x %d %q", rec.SHA512, choice.Offset, choice.Partition)), err == nil && rec.Kind == kindComplete
}

func (i *Image) name() (imageName, bool) { return i.dir.name(i.env.Choice) }

// SaveRuns records what the staged image shares with base. A switch believes it, so
// the runs must have been checked against both.
func (b *Builder) SaveRuns(base *Image, runs squashfs.Runs) error {
	own, ownOK := directory(b.Dir).name(b.Choice)
	bases, baseOK := base.name()
	if !ownOK || !baseOK {
		return errors.New("an image is not complete")
	}
	data, err := binary.Append(slices.Concat(own[:], bases[:]), binary.LittleEndian, runs)
	if err != nil {
		return err
	}
	return directory(b.Dir).writeSums(runsFile, data)
}

func (i *Image) readRuns() (base imageName, runs squashfs.Runs) {
	data, err := i.dir.readSums(runsFile)
	own, complete := i.name()
	if err != nil || !complete || len(data) < len(own)+len(base) || imageName(data) != own {
		return base, nil
	}
	base, data = imageName(data[len(own):]), data[len(own)+len(base):]
	runs = make(squashfs.Runs, len(data)/binary.Size(squashfs.Run{}))
	if _, err := binary.Decode(data, binary.LittleEndian, runs); err != nil {
		return base, nil
	}
	return base, runs
}

// runsFrom returns nil unless v was built from base.
func (v *view) runsFrom(base *view) squashfs.Runs {
	from, runs := v.runs()
	if name, ok := base.image.name(); !ok || name != from {
		return nil
	}
	return runs
}

func (v *view) matcherWith(base *view, withAttr bool, runs squashfs.Runs) snapshot.Matcher {
	if tree, ok := v.Filesystem.(*squashfs.Reader); ok {
		return tree.MatcherWith(base.Filesystem, withAttr, runs)
	}
	return nil
}

// Matcher is that of [squashfs.Reader]. It uses the runs of whichever image was built from the other.
func (v *view) Matcher(other snapshot.Snapshot, withAttr bool) snapshot.Matcher {
	peer, ok := other.(*view)
	if !ok {
		return nil
	}
	if runs := v.runsFrom(peer); runs != nil {
		return v.matcherWith(peer, withAttr, runs)
	}
	match := peer.matcherWith(v, withAttr, peer.runsFrom(v))
	if match == nil {
		return nil
	}
	return func(own, others snapshot.Node) bool { return match(others, own) }
}
