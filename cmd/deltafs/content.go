package main

import (
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/control"
	"github.com/deltafs/deltafs/internal/base/abspath"
)

func prefetchCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "prefetch DIR [PATH...]",
		Short: "Fetch all of a lazy mount, or part of it",
		Long:  "Fetch what a lazy mount lacks. A PATH is relative to DIR, or starts with it.",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			request := control.Request{Op: control.OpPrefetch}
			for _, path := range args[1:] {
				request.Paths = append(request.Paths, within(args[0], path))
			}
			result, err := call(args[0], request)
			if err == nil {
				say("%s of %s is here", size(result.Status.BytesPresent), size(result.Status.BytesTotal))
			}
			return err
		},
	}
}

// within returns path relative to the mount on dir, with its links and ".." resolved as the
// kernel does. What is missing, or leads out of the mount, stays as it is spelled.
func within(dir, path string) string {
	root, path := abspath.Canonical(dir), withoutDir(dir, path)
	for _, whole := range []string{root + "/" + path, path} {
		resolved, _ := filepath.EvalSymlinks(whole)
		if relative, err := filepath.Rel(root, resolved); err == nil && filepath.IsLocal(relative) {
			return relative
		}
	}
	return filepath.Clean("./" + path)
}

// withoutDir takes dir from a path that starts with it.
func withoutDir(dir, path string) string {
	for _, spelling := range []string{filepath.Clean(dir), abspath.Canonical(dir)} {
		if rest, ok := strings.CutPrefix(strings.TrimPrefix(path, "./")+"/", spelling+"/"); ok {
			return "./" + rest
		}
	}
	return path
}
