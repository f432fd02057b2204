package deltapack

import "github.com/deltafs/deltafs/snapshot"

// Credit returns the bytes that the image behind a result of Cached may spend on guesses.
func Credit(cached snapshot.Snapshot) int64 { return cached.(cachedTree).guesser.credit.Load() }
