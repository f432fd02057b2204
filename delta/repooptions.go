package delta

import (
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo"
)

// RepoOptions shape the deltas of an RPM repository. Setting any selects [DeltaRepo].
type RepoOptions struct {
	// Dialect is "deltametadata", the default, or "removed". IDType is the hash of
	// the repositories' ids, "sha256" by default.
	Dialect, IDType string
	// Skip lists the [RepoDataTypes] to ship whole, and Only those not to.
	Skip, Only []string
	// NameByID has [Make] write into a new directory within Delta, named by the
	// delta's id.
	NameByID bool
}

// RepoDataTypes returns the types of RPM metadata that have per-package deltas.
func RepoDataTypes() []string { return deltarepo.DataTypes() }

// check refuses bad options, and chooses the format when any is set.
func (o RepoOptions) check(chosen *Format) error {
	options := deltarepo.Options(o)
	if (deltarepo.Format{Options: options}).Describe().OptionsGiven == "" {
		return nil
	}
	if *chosen != "" && *chosen != DeltaRepo {
		return fmt.Errorf("%w: the options for RPM repositories do not apply to the %s format", ErrOptions, *chosen)
	}
	*chosen = DeltaRepo
	if err := options.Check(); err != nil {
		return fmt.Errorf("%w: %w", ErrOptions, err)
	}
	return nil
}
