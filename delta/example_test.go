package delta_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/delta"
	"github.com/deltafs/deltafs/snapshot"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// Publish a directory, follow the mirror, and read a file of its current version.
func Example() {
	ctx := context.Background()
	work, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(work)
	tree, mirror := filepath.Join(work, "tree"), filepath.Join(work, "mirror")
	check(os.Mkdir(tree, 0o755))
	check(os.WriteFile(filepath.Join(tree, "motd"), []byte("hello\n"), 0o644))
	_, err = delta.Publish(ctx, delta.PublishOptions{Source: tree, Mirror: mirror, Name: "site", Version: "1"})
	check(err)

	syncer, err := delta.Open(delta.Options{Source: mirror, Cache: filepath.Join(work, "cache")})
	check(err)
	defer syncer.Close()
	report, err := syncer.Sync(ctx)
	check(err)
	fmt.Println(report.Name, report.Version)

	lease, err := syncer.Lease("")
	check(err)
	defer lease.Close()
	node, err := snapshot.Resolve(lease.Snapshot(), "motd")
	check(err)
	file, err := snapshot.Open(lease.Snapshot(), node)
	check(err)
	_, err = io.Copy(os.Stdout, file)
	check(err)
	// Output:
	// site 1
	// hello
}
