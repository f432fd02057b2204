package replica

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"

	"github.com/deltafs/deltafs/delta/internal/publish"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/base/rawpath"
)

const (
	// LedgerName is the file at the top of a replica that says what it is.
	LedgerName    = publish.ReplicaMark
	ledgerFormat  = 1
	maxLedgerSize = 1 << 30
)

// ledger lies on the replica, so that any machine can bring that up to date.
type ledger struct {
	Format int `json:"replica_format"`
	// Name and Version are those of the index that was written last.
	Name    string `json:"name,omitempty"`
	Version string `json:"version,omitempty"`
	cache.History
	// Files are the only ones that may be replaced or removed. Each is entered before it is
	// written, with what identifies its content if it is there, or "" while that is unknown.
	Files map[string]string `json:"files"`
	// Retired files stay until the next index, since a client may have just read the last.
	Retired map[string]bool `json:"retired,omitempty"`
}

func (r *Replica) load(ctx context.Context) (err error) {
	r.ledger = ledger{Format: ledgerFormat, Files: map[string]string{}, Retired: map[string]bool{}}
	if r.saved, err = publish.ReadFile(ctx, r.mirror, LedgerName, maxLedgerSize); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	place := publish.Locate(r.mirror, LedgerName)
	if err := json.Unmarshal(r.saved, rawpath.JSON(&r.ledger)); err != nil || r.Files == nil || r.Retired == nil {
		return fmt.Errorf("%s is damaged, so replicate to an empty directory", place)
	} else if r.Format > ledgerFormat {
		return fmt.Errorf("%s was written by a later deltafs: upgrade", place)
	}
	for name := range r.Files {
		if err := checkName(name); err != nil {
			return fmt.Errorf("%s: %w", place, err)
		}
	}
	return nil
}

func (r *Replica) save(ctx context.Context) error {
	text, err := json.Marshal(rawpath.JSON(r.ledger))
	if err != nil || bytes.Equal(text, r.saved) {
		return err
	}
	if err = publish.WriteFile(ctx, r.mirror, LedgerName, text); err == nil {
		r.saved = text
	}
	return err
}
