package delta

import (
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/format/deltarepo"
)

// RepoOptions shape the deltas of an RPM repository. Setting any selects [DeltaRepo].
type RepoOptions = deltarepo.Options

// RepoDataTypes returns the types of RPM metadata that have per-package deltas.
func RepoDataTypes() []string { return deltarepo.DataTypes() }

// checkRepoOptions refuses bad options, and chooses the format when any is set.
func checkRepoOptions(options RepoOptions, chosen *Format) error {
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
