package bench

import (
	"os"
	"path/filepath"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// BenchmarkPortage has a real Portage find the best visible version of every package. It
// needs Portage's source in DELTAFS_BENCH_PORTAGE, and Gentoo's tree in DELTAFS_BENCH_TREE.
func BenchmarkPortage(b *testing.B) {
	portage := os.Getenv("DELTAFS_BENCH_PORTAGE")
	if portage == "" || os.Getenv("DELTAFS_BENCH_TREE") == "" {
		b.Skip("DELTAFS_BENCH_PORTAGE or DELTAFS_BENCH_TREE is not set")
	}
	c := openCorpus(b)
	tree := c.tree(b, "day1")
	image := c.image(b, tree, "lzo")
	var first string
	query := workload{"all_best_visible", func(dir string) {
		root := WriteTree(b, Files{
			"etc/portage/repos.conf": "[DEFAULT]\nmain-repo = gentoo\n[gentoo]\nlocation = " + dir + "\n",
			"var/db/pkg/.keep":       "",
		})
		testenv.Check(b, os.Symlink(dir+"/profiles/default/linux/amd64/23.0", root+"/etc/portage/make.profile"))
		answer := testenv.Run(b, "env", "PORTAGE_CONFIGROOT="+root, "ROOT="+root, "PORTAGE_DEPCACHEDIR="+root+"/depcache",
			"PORTAGE_USERNAME=root", "PORTAGE_GRPNAME=root", "PYTHONPATH="+filepath.Join(portage, "lib"),
			"python3", filepath.Join(portage, "bin/portageq"), "all_best_visible", root)
		if first == "" {
			first = answer
		}
		if answer == "" || answer != first {
			b.Fatalf("Portage answers with %d bytes on %s, and first with %d", len(answer), dir, len(first))
		}
	}}
	// The checkout is always warm.
	all := []driver{deltafsDriver(b, "deltafs", image), kernelDriver(b, image), peerDriver(b, "checkout", "mount", "--bind", tree)}
	compare(b, "A Portage query", all, query)
}
