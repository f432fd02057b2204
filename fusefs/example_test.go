package fusefs_test

import (
	"fmt"
	"log"
	"os"

	"github.com/deltafs/deltafs/fusefs"
	"github.com/deltafs/deltafs/internal/testenv/memtree"
)

// Mount one snapshot and switch to another. Real ones come from package image or
// package delta. The user needs FUSE.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.Remove(dir)
	fs, err := fusefs.Mount(dir, memtree.New(map[string]string{"day": "Monday"}), nil, fusefs.Options{})
	if err != nil {
		log.Fatal(err)
	}
	before, _ := os.ReadFile(dir + "/day")
	err = fs.Switch(memtree.New(map[string]string{"day": "Tuesday"}), nil)
	after, _ := os.ReadFile(dir + "/day")
	fmt.Println(string(before), string(after), err, fs.Unmount())
}
