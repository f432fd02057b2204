package image_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"

	"github.com/deltafs/deltafs/snapshot"
	"github.com/deltafs/deltafs/snapshot/dirtree"
	"github.com/deltafs/deltafs/snapshot/image"
	"github.com/deltafs/deltafs/snapshot/squashfs"
)

func ExampleOpen() {
	file, size := sampleImage()
	defer file.Close()

	tree, err := image.Open(file, size)
	check(err)
	node, err := snapshot.Resolve(tree, "repo_name")
	check(err)
	content, err := snapshot.Open(tree, node)
	check(err)
	_, err = io.Copy(os.Stdout, content)
	check(err)
	fmt.Println(content.Size(), "bytes")
	// Output:
	// gentoo
	// 7 bytes
}

// sampleImage stands in for opening a file that mksquashfs made.
func sampleImage() (*os.File, int64) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	check(os.WriteFile(filepath.Join(dir, "repo_name"), []byte("gentoo\n"), 0o644))
	tree, err := dirtree.Open(dir)
	check(err)
	file, err := os.Create(filepath.Join(dir, "image.sqfs"))
	check(err)
	size, err := squashfs.Write(context.Background(), file, tree, squashfs.Options{})
	check(err)
	return file, size
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
