package formats

import (
	"crypto/sha512"
	byteorder "encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	. "github.com/deltafs/deltafs/integration/harness"
	"github.com/deltafs/deltafs/internal/testenv"
)

// These helpers write deltapack from its specification alone.

func leb128(numbers ...int) (text string) {
	for _, n := range numbers {
		text += string(byteorder.AppendUvarint(nil, uint64(n)))
	}
	return text
}

func counted(text string) string { return leb128(len(text)) + text }

// craftedPack is a deltapack mirror that is being put together.
type craftedPack struct {
	inputs
	// names has the name of each kind of file.
	names map[string]string
}

// add stores a file that is named after its head, and returns the reference to that.
func (c craftedPack) add(kind, head, rest string) string {
	head = "deltapack " + kind + " 1\n" + head
	c.names[kind] = fmt.Sprintf("repo.deltapack/%x.%s", Sha256Of(head)[:16], kind)
	c.inputs[c.names[kind]] = input{data: head + rest}
	return leb128(len(head)) + Sha256Of(head)[:16]
}

// craftDeltapack returns a mirror whose root directory is one page with the given body.
// Each structure passes through spoil, by name.
func craftDeltapack(t *testing.T, rootPage string, spoil func(name, text string) string) craftedPack {
	const directory, rootAddress, topAddress = 0o40755, 3, 5
	c := craftedPack{inputs{}, map[string]string{}}
	root := leb128(0) + counted(rootPage)
	top := leb128(1, rootAddress) + counted(leb128(0, 1)+counted("root")+leb128(1, directory, 0, 0, 0, 2)) + leb128(len(root)) + Sha256Of(root)
	encoder, err := zstd.NewWriter(nil)
	testenv.Check(t, err)
	plain := spoil("plain", leb128(2, len(root), len(top))+root+top)
	frame := spoil("frame", leb128(len(plain))+string(encoder.EncodeAll([]byte(plain), nil)))
	table := c.add("pack", spoil("table", leb128(1, 1, len(frame))+Sha256Of(frame)), frame)
	layout := c.add("layout", spoil("layout", leb128(0, 0, 2, 1)+table+leb128(1, len(c.inputs[c.names["pack"]].data), len(plain))), "")
	version := counted("1") + counted("") + leb128(0, topAddress, len(top)) + Sha256Of(top) + leb128(2, 0, 0, 0)
	c.add("catalog", spoil("catalog", layout+leb128(1)+version), "")
	c.inputs["sha512sum.txt"] = input{data: fmt.Sprintf("%x  %s\n", sha512.Sum512([]byte(c.inputs[c.names["catalog"]].data)), c.names["catalog"])}
	return c
}

func pageOfOneFile(name string) string {
	return leb128(0, 1) + counted(name) + leb128(0, 0o100644, 0, 0, 0)
}

func unspoiled(_, text string) string { return text }

func TestADeltapackMirrorWrittenFromTheSpecificationMounts(t *testing.T) {
	t.Parallel()
	testenv.NeedMounts(t)
	url := craftDeltapack(t, pageOfOneFile("file"), unspoiled).serve(t, t.TempDir())
	ExpectSameContent(t, MountSource(t, url, "--no-verify").Dir, WriteTree(t, Files{"file": ""}))
}

func deltapackRefusals(t *testing.T) []refusal {
	const huge, malformed = 1 << 40, "malformed or exceeds a limit"
	spoiled := func(name, structure, kind, cause string, change func(string) string) refusal {
		c := craftDeltapack(t, pageOfOneFile("file"), func(at, text string) string {
			if at == structure {
				return change(text)
			}
			return text
		})
		return refusal{name, syncDir, c.inputs, c.names[kind], cause}
	}
	replaced := func(text string) func(string) string { return func(string) string { return text } }
	page := func(name, body, cause string) refusal {
		return refusal{name, syncDir, craftDeltapack(t, body, unspoiled).inputs, "version 1 of http://", cause}
	}
	endless := craftDeltapack(t, pageOfOneFile("file"), unspoiled)
	endless.inputs[endless.names["catalog"]] = input{endless: true}
	filler := strings.Repeat("\x01", 8<<20)
	return []refusal{
		{"endless catalog", syncDir, endless.inputs, endless.names["catalog"], "limit of 16777216"},
		spoiled("layout size", "catalog", "catalog", malformed, func(text string) string { return leb128(huge) + text[1:] }),
		spoiled("version count", "catalog", "catalog", malformed, func(text string) string { return text[:17] + leb128(len(filler)) + filler }),
		spoiled("pack count", "layout", "layout", malformed, replaced(leb128(0, len(filler))+filler)),
		spoiled("table size", "layout", "layout", malformed, func(text string) string { return text[:4] + leb128(huge) + text[5:] }),
		spoiled("frame count", "table", "pack", malformed, replaced(leb128(huge))),
		spoiled("frame size", "table", "pack", malformed, replaced(leb128(1, 1, huge)+Sha256Of(""))),
		spoiled("stated expansion", "frame", "pack", "claims more than", func(text string) string { return leb128(huge) + text[1:] }),
		spoiled("real expansion", "frame", "pack", "damaged", func(string) string {
			// A zstd frame of blocks that each repeat one byte 128 Ki times, 8 GiB in all.
			return leb128(100) + "\x28\xb5\x2f\xfd\x00\x58" + strings.Repeat("\x02\x00\x10x", 1<<16) + "\x03\x00\x10x"
		}),
		spoiled("object size", "plain", "pack", malformed, replaced(leb128(1, huge))),
		spoiled("other object", "plain", "pack", "lacks object", replaced(leb128(1, 1)+"x")),
		page("entry count", leb128(0, huge), malformed),
		page("path in a name", pageOfOneFile("../etc"), `"../etc", which is not allowed`),
	}
}
