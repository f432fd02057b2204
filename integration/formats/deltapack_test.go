package formats

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/deltafs/deltafs/delta"
	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/compress/native"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/mirror"
)

func TestDeltapackHoldsAllThatSquashFSDoes(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	tree := EveryKindOfInode(t)
	testenv.WriteFile(t, tree+"/\xff\x01", []byte("not UTF-8"))
	testenv.Check(t, os.Link(tree+"/fifo", tree+"/a/b/fifo"))
	for name, source := range map[string]string{"directory": tree, "image": Mksquashfs(t, tree, "-comp", "lz4")} {
		t.Run(name, func(t *testing.T) {
			server := mirror.New(t, t.TempDir())
			PublishDeltapack(t, source, server.Dir, 1)
			m := MountSource(t, server.URL, "--no-verify", fmt.Sprint("--lazy=", name == "image"))
			ExpectSameTree(t, m.Dir, tree)
			first, errFirst := os.Stat(m.Path("text"))
			second, errSecond := os.Stat(m.Path("a/hard"))
			if errFirst != nil || errSecond != nil || !os.SameFile(first, second) {
				t.Errorf("the hard links are two files: %v, %v", errFirst, errSecond)
			}
			var kilobytes int
			if _, err := fmt.Sscan(testenv.Run(t, "du", "-k", m.Path("sparse")), &kilobytes); err != nil || kilobytes > 256 {
				t.Errorf("the sparse file takes %d kB: %v", kilobytes, err)
			}
			image := filepath.Join(t.TempDir(), "export.sqfs")
			Deltafs(t, "export", m.Dir, image)
			ExpectSameTree(t, testenv.LoopMount(t, image), tree)
		})
	}
}

func TestDeltapackFetchesTheCompressedFilesThatAClientCannotRemake(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	server, text := mirror.New(t, t.TempDir()), fmt.Sprintf("%x", Incompressible(1, 50_000))
	publish := func(version int) string {
		tree := WriteTree(t, Files{"Manifest": fmt.Sprint(version, text), "plain": fmt.Sprint(text, version)})
		testenv.Run(t, "xz", "-1", tree+"/Manifest")
		PublishDeltapack(t, tree, server.Dir, version)
		return tree
	}
	publish(1)
	caches := map[string]string{"": t.TempDir(), "1": t.TempDir()}
	for _, cache := range caches {
		Deltafs(t, "sync", server.URL, "--no-verify", "--cache", cache)
	}
	tree := publish(2)
	for disabled, cache := range caches {
		server.Reset()
		sync := Command(t, Binary, "sync", server.URL, "--no-verify", "--cache", cache, "--json")
		sync.Env = append(os.Environ(), native.DisableVariable+"="+disabled)
		report := Decode[delta.Report](t, Finish(t, sync).Stdout)
		if fromPacks := server.Bytes("*.pack"); report.Route != "delta" || (fromPacks > 0) != (disabled != "") || server.Bytes("*.patch") > 500 {
			t.Errorf("with libraries disabled=%q: %+v, and %d bytes of packs", disabled, report, fromPacks)
		}
		server.Set(mirror.Faults{Offline: true})
		ExpectSameContent(t, MountSource(t, server.URL, "--no-verify", "--cache", cache).Dir, tree)
		server.Set(mirror.Faults{})
	}
}

func TestAStartUpProfileIsFetchedInFewRequests(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	const parts, size = 30, 20 << 10
	content, script := Files{"unrelated": "text"}, "#!/bin/sh\ncd \"${0%/*}\"\n"
	for i := range parts {
		content[fmt.Sprintf("%02d/needed", i)] = Incompressible(byte(i), size)
		content[fmt.Sprintf("%02d/unused", i)] = Incompressible(byte(100+i), 120<<10)
		script += fmt.Sprintf("cksum %02d/needed\n", i*7%parts)
	}
	content["start"] = script
	makeTree := func() string {
		tree := WriteTree(t, content)
		testenv.Check(t, os.Chmod(tree+"/start", 0o755))
		return tree
	}
	tree, dir, profile := makeTree(), t.TempDir(), filepath.Join(t.TempDir(), "start")
	Fails(t, "overlap", "profile", tree, tree, profile, "--", "true")
	Fails(t, "no such file", "profile", tree+"/none", dir+"/none", profile, "--", "true")
	Fails(t, "not a regular file", "profile", tree, dir, t.TempDir(), "--", "false")
	Fails(t, "read no file", "profile", tree, dir, profile, "--", tree+"/start")
	Deltafs(t, "profile", tree, dir, profile, "--", dir+"/start")

	server := mirror.New(t, t.TempDir())
	start := func() (requests int, bytes int64) {
		m := MountSource(t, server.URL, "--no-verify", "--lazy")
		defer m.Unmount()
		server.Reset()
		if got, want := testenv.Run(t, "env", m.Path("start")), testenv.Run(t, tree+"/start"); got != want {
			t.Errorf("the start printed %q", got)
		}
		return len(server.Requests()), server.Bytes()
	}
	expectFew := func(when string) {
		if requests, bytes := start(); requests > 10 || bytes > parts*size*12/10 {
			t.Errorf("%s, the start took %d bytes in %d requests", when, bytes, requests)
		}
	}
	PublishDeltapack(t, tree, server.Dir, 1, "--profile", profile)
	expectFew("with the profile")

	content["03/needed"] = Incompressible(200, size)
	tree = makeTree()
	PublishDeltapack(t, tree, server.Dir, 2)
	expectFew("in the next version")

	testenv.WriteFile(t, profile, nil)
	PublishDeltapack(t, tree, server.Dir, 3, "--profile", profile)
	if requests, _ := start(); requests < parts/2 {
		t.Errorf("with the profile removed, the start took only %d requests", requests)
	}
}

// In a mounted image, different files can have the same device, inode, size and times.
func TestDeltapackRereadsATreeWhoseCtimesProveNothing(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	dir, site := t.TempDir(), t.TempDir()
	for version := 1; version <= 2; version++ {
		m := NewMount(t, Mksquashfs(t, WriteTree(t, Files{"file": fmt.Sprint(version)})))
		m.Dir = dir
		m.Start()
		PublishDeltapack(t, dir, site, version)
		m.Unmount()
	}
	if got := MountSource(t, site).Read("file"); got != "2" {
		t.Errorf("version 2 has %q", got)
	}
}
