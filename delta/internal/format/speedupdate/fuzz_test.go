package speedupdate

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
	"github.com/deltafs/deltafs/internal/testenv"
	"github.com/deltafs/deltafs/internal/testenv/speedrepo"
)

func demoFile(t testing.TB, name string) []byte {
	return testenv.ReadFile(t, speedrepo.Demo(t, name))
}

var seedEdge = edge{From: "v1", To: "v2", Size: 9000}

func FuzzMetadata(f *testing.F) {
	f.Add(demoFile(f, "layout-2018/patchv1_v2.metadata"))
	f.Add(demoFile(f, "layout-2021/patchv1_v2.metadata"))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := parseMetadata(bytes.NewReader(data), seedEdge, &tree{dirs: map[string]bool{}})
		if err != nil {
			return
		}
		for _, r := range m.recipes {
			testenv.Check(t, treeimage.CheckPath(r.path))
			for _, p := range r.payloads() {
				if p.offset < 0 || p.end() > int64(seedEdge.Size) {
					t.Fatalf("%+v lies outside the package", p)
				}
			}
		}
	})
}

func FuzzIndexFile(f *testing.F) {
	for _, name := range []string{currentFile, versionsFile, packagesFile} {
		f.Add(demoFile(f, "layout-2018/"+name))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := parseIndexFile(data)
		if err != nil {
			return
		}
		found := search(file.Packages)
		for _, e := range file.Packages {
			if c := found.To(e.To); strings.Contains(e.name(), "/") || len(c) > 0 && c[0].From != "" {
				t.Fatalf("%+v is reached by %+v", e, c)
			}
		}
	})
}

func FuzzPayload(f *testing.F) {
	m, err := parseMetadata(bytes.NewReader(demoFile(f, "layout-2021/patchv1_v2.metadata")), seedEdge, nil)
	testenv.Check(f, err)
	data := demoFile(f, "layout-2021/patchv1_v2")
	for _, r := range m.recipes {
		for _, p := range r.pieces {
			f.Add(string(p.compression), string(p.patch), data[p.payload.offset:p.payload.end()])
		}
	}
	old := bytes.NewReader(make([]byte, 50_000))
	f.Fuzz(func(t *testing.T, kind, patch string, payload []byte) {
		p, out := piece{result: content{size: 30_000}, compression: compression(kind), patch: patchType(patch)}, newMeter()
		if _ = p.decode(out, io.NewSectionReader(old, 0, old.Size()), bytes.NewReader(payload)); out.size > p.result.size {
			t.Fatalf("wrote %d bytes", out.size)
		}
	})
}
