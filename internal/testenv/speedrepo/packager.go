package speedrepo

import (
	"bytes"
	"crypto/sha1"
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/andybalholm/brotli"

	"github.com/deltafs/deltafs/internal/testenv"
)

type layout string

const (
	layout2018  layout = "layout-2018"
	layout2021  layout = "layout-2021"
	writtenSpec layout = "written-spec"
)

// edge is a package. With resends, it holds changed files whole.
type edge struct {
	from, to string
	resends  bool
}

type operation struct {
	Type            string `json:"type"`
	Path            string `json:"path"`
	Slice           string `json:"slice,omitempty"`
	SliceHandler    string `json:"sliceHandler,omitempty"`
	DataOffset      string `json:"dataOffset,omitempty"`
	PatchOffset     *int   `json:"data_offset,omitempty"`
	DataSize        string `json:"dataSize,omitempty"`
	DataSha1        string `json:"dataSha1,omitempty"`
	DataCompression string `json:"dataCompression,omitempty"`
	PatchType       string `json:"patchType,omitempty"`
	LocalOffset     int    `json:"localOffset,omitempty,string"`
	LocalSize       string `json:"localSize,omitempty"`
	LocalSha1       string `json:"localSha1,omitempty"`
	FinalSize       string `json:"finalSize,omitempty"`
	FinalSha1       string `json:"finalSha1,omitempty"`
	Exe             bool   `json:"exe,omitempty"`
}

func sizeAndSum(data string) (size, sum string) {
	return fmt.Sprint(len(data)), fmt.Sprintf("%x", sha1.Sum([]byte(data)))
}

// packager writes the packages of one repository.
type packager struct {
	t       testing.TB
	layout  layout
	scratch string
	// adds and patches count the payloads, whose codecs take turns.
	adds, patches int

	data       string
	operations []operation
}

func writeJSON[T any](t testing.TB, path, fields string, value T) {
	text, err := json.MarshalIndent(value, "", "  ")
	testenv.Check(t, err)
	testenv.WriteFile(t, path, fmt.Appendf(nil, "{\n\"version\": \"1\",\n%s: %s\n}", fields, text))
}

func writeRepository(t testing.TB, parent string, l layout, trees map[string]tree, edges []edge, revisions ...string) {
	dir, p := filepath.Join(parent, string(l)), &packager{t: t, layout: l, scratch: t.TempDir()}
	var packages, versions []map[string]string
	for _, e := range edges {
		name := "patch" + e.from + "_" + e.to
		if e.from == "" {
			name = "complete_" + e.to
		}
		p.compare(trees[e.from], trees[e.to], e.resends)
		testenv.WriteFile(t, filepath.Join(dir, name), []byte(p.data))
		described := fmt.Sprintf(`"package": {"from": %q, "to": %q, "size": "%d"}`, e.from, e.to, len(p.data))
		writeJSON(t, filepath.Join(dir, name+".metadata"), described+",\n\"operations\"", p.operations)
		packages = append(packages, map[string]string{"from": e.from, "to": e.to, "size": fmt.Sprint(len(p.data))})
	}
	for _, revision := range revisions {
		versions = append(versions, map[string]string{"revision": revision, "description": "About " + revision})
	}
	writeJSON(t, filepath.Join(dir, "packages"), `"packages"`, packages)
	writeJSON(t, filepath.Join(dir, "versions"), `"versions"`, versions)
	writeJSON(t, filepath.Join(dir, "current"), `"current"`, versions[len(versions)-1])
}

func (p *packager) compare(old, next tree, resends bool) {
	p.data, p.operations = "", nil
	for _, path := range slices.Sorted(maps.Keys(old.with(next))) {
		before, had := old[path]
		after, has := next[path]
		name, isDir := strings.CutSuffix(path, "/")
		op := operation{Path: name, Exe: after.exe}
		switch {
		case isDir && had && has:
		case isDir && has:
			p.operations = append(p.operations, operation{Type: "mkdir", Path: name})
		case isDir:
			p.operations = append(p.operations, operation{Type: "rmdir", Path: name})
		case !has:
			p.operations = append(p.operations, operation{Type: "rm", Path: name})
		case p.layout == layout2021 && strings.HasSuffix(name, ".pak") && !resends:
			p.addSliced(name, before.data, after.data)
		default:
			p.add(op, before.data, after.data, had && (!resends || before.data == after.data))
		}
	}
}

// add completes an operation that makes after, from before if it has that.
func (p *packager) add(op operation, before, after string, hasBefore bool) {
	op = p.classify(op, before, after, hasBefore)
	switch {
	case op.Type == "check":
		p.operations = append(p.operations, op)
	case op.Type == "add" && p.layout == layout2021:
		p.adds++
		p.addPayload(op, []string{"brotli", "zstd", "lzma", "raw"}[p.adds%4], after)
	case op.Type == "add":
		p.addPayload(op, "brotli", after)
	default:
		kinds := [][2]string{{"brotli", "vcdiff"}}
		if p.layout == layout2021 {
			kinds = [][2]string{{"zstd", "raw"}, {"raw", "zstd"}, {"lzma", "vcdiff"}, {"zstd", "zstd"}, {"raw", "vcdiff"}, {"brotli", "vcdiff"}}
		}
		kind := kinds[p.patches%len(kinds)]
		p.patches, op.PatchType = p.patches+1, kind[1]
		p.addPayload(op, kind[0], p.patch(op.PatchType, before, after))
	}
}

func (p *packager) classify(op operation, before, after string, hasBefore bool) operation {
	switch {
	case !hasBefore:
		op.Type = "add"
	case before == after:
		op.Type = "check"
	default:
		op.Type = "patch"
	}
	misspelt := op.Type == "check" && p.layout == writtenSpec
	if op.Type != "check" || misspelt {
		op.FinalSize, op.FinalSha1 = sizeAndSum(after)
	}
	if op.Type != "add" && !misspelt {
		op.LocalSize, op.LocalSha1 = sizeAndSum(before)
	}
	return op
}

// addSliced finds each slice in the old file by its first bytes.
func (p *packager) addSliced(path, before, after string) {
	head := p.classify(operation{Path: path, SliceHandler: "sliced"}, before, after, before != "")
	if head.Type == "check" {
		p.operations = append(p.operations, head)
	} else {
		p.addPayload(head, "raw", "")
	}
	for at := 0; at < len(after); at += sliceSize {
		slice := after[at:][:sliceSize]
		op, old := operation{Path: path, SliceHandler: "sliced", Slice: fmt.Sprintf("%x", slice[:8])}, ""
		if found := strings.Index(before, slice[:8]); found >= 0 {
			op.LocalOffset, old = found, before[found:][:sliceSize]
		}
		p.add(op, old, slice, old != "")
	}
}

func (p *packager) addPayload(op operation, codec, plain string) {
	payload := p.compress(codec, plain)
	if op.Type == "patch" && p.layout == layout2021 {
		op.PatchOffset = new(len(p.data))
	} else {
		op.DataOffset = fmt.Sprint(len(p.data))
	}
	op.DataCompression = codec
	op.DataSize, op.DataSha1 = sizeAndSum(payload)
	p.data, p.operations = p.data+payload, append(p.operations, op)
}

func (p *packager) save(name, data string) string {
	path := filepath.Join(p.scratch, name)
	testenv.WriteFile(p.t, path, []byte(data))
	return path
}

func (p *packager) compress(codec, plain string) string {
	switch codec {
	case "zstd":
		return testenv.Run(p.t, "zstd", "-c", p.save("plain", plain))
	case "lzma":
		return testenv.Run(p.t, "xz", "--format=lzma", "-1", "-c", p.save("plain", plain))
	case "brotli":
		var packed bytes.Buffer
		w := brotli.NewWriterLevel(&packed, 4)
		_, err := w.Write([]byte(plain))
		testenv.Check(p.t, err)
		testenv.Check(p.t, w.Close())
		return packed.String()
	}
	return plain
}

func (p *packager) patch(kind, before, after string) string {
	old, next := p.save("old", before), p.save("new", after)
	switch {
	case kind == "zstd":
		return testenv.Run(p.t, "zstd", "-c", "-D", old, next)
	case kind == "vcdiff" && p.layout == writtenSpec:
		return testenv.Run(p.t, "xdelta3", "-e", "-c", "-s", old, next)
	case kind == "vcdiff":
		return testenv.Run(p.t, "xdelta3", "-e", "-c", "-A", "-S", "none", "-D", "-s", old, next)
	}
	return after
}
