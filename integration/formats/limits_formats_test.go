package formats

import (
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	. "github.com/deltafs/deltafs/integration/harness"
)

// listedImage is a SquashDelta mirror of one image.
func listedImage(image string) inputs {
	return inputs{"repo-1.sqfs": {data: image}, "sha512sum.txt": {data: fmt.Sprintf("%x  repo-1.sqfs\n", sha512.Sum512([]byte(image)))}}
}

func indexRefusals(*testing.T) []refusal {
	const index = "sha512sum.txt"
	sum := strings.Repeat("0", 128)
	return []refusal{
		alone("endless", syncDir, index, input{endless: true}, "limit of 16777216"),
		alone("size", syncDir, index, input{size: 1 << 36}, "limit of 16777216"),
		alone("images", syncDir, index, input{data: numbered(10_001, sum+"  repo-%d.sqfs\n")}, "limit of 10000 images"),
		alone("history", syncDir, index, input{data: "History: " + strings.Repeat("n", 1<<20) + numbered(100_000, " %d") + "\n" + sum + "  repo-1.sqfs"}, "limit of 100000 words"),
		alone("current", syncDir, index, input{data: "Current:" + numbered(500_000, " repo-%d") + "\n" + sum + "  repo-1.sqfs"}, "limit of 100000 words"),
		alone("long current", syncDir, index, input{data: "Current: repo-" + strings.Repeat("9", 1<<20) + "\n" + sum + "  repo-1.sqfs"}, "no such image"),
	}
}

func bigEndian(words ...uint32) (data string) {
	for _, w := range words {
		data += string([]byte{byte(w >> 24), byte(w >> 16), byte(w >> 8), byte(w)})
	}
	return data
}

func sqdeltaHeader(blocks uint32) string { return bigEndian(0x5371ceb4, 0, 0x02000000, blocks) }

// sqdeltaRefusal applies a delta to an empty tree.
func sqdeltaRefusal(name, delta, cause string) refusal {
	old := squashImage(squashTable(squashDir(0, 0)), "")
	return refusal{name, "delta apply $DIR/old.sqfs $DIR/$FILE $TMP/new.sqfs", inputs{"old.sqfs": {data: old}, "bad.sqdelta": {data: delta}}, "bad.sqdelta", cause}
}

func sqdeltaRefusals(*testing.T) []refusal {
	// ending is a stream of so many windows of zeros, and then the new image's list.
	ending := func(windows int, list string) string {
		return sqdeltaHeader(0) + vcdiffHeader + strings.Repeat(vcdiffZeros, windows) + vcdiffWindow(len(list), 0, list, "\x01"+vcdiffNumber(len(list)))
	}
	return []refusal{
		sqdeltaRefusal("block count", sqdeltaHeader(1<<32-1), "limit of 2097152"),
		sqdeltaRefusal("lying block count", sqdeltaHeader(1<<21), "truncated within its list"),
		sqdeltaRefusal("block size", sqdeltaHeader(1)+bigEndian(96, 1, 1<<31), "impossible size"),
		sqdeltaRefusal("expansion", ending(4097, sqdeltaHeader(0)), "impossible size"),
		sqdeltaRefusal("image size", ending(257, sqdeltaHeader(0)), "do not fit its size"),
		sqdeltaRefusal("new block count", ending(8, sqdeltaHeader(1<<23)), "limit of 2097152"),
	}
}

const vcdiffHeader = "\xd6\xc3\xc4\x00\x00"

var vcdiffZeros = vcdiffWindow(16<<20, 0, "\x00", "\x00"+vcdiffNumber(16<<20))

func vcdiffNumber(n int) string {
	text := []byte{byte(n & 0x7f)}
	for n >>= 7; n > 0; n >>= 7 {
		text = slices.Insert(text, 0, byte(n)|0x80)
	}
	return string(text)
}

// vcdiffWindow copies nothing. compressed has a bit for each section that is.
func vcdiffWindow(size, compressed int, data, instructions string) string {
	body := vcdiffNumber(size) + vcdiffNumber(compressed) + vcdiffNumber(len(data)) + vcdiffNumber(len(instructions)) + "\x00" + data + instructions
	return "\x00" + vcdiffNumber(len(body)) + body
}

func vcdiffRefusals(*testing.T) []refusal {
	const withLZMA, withApplicationHeader = "\xd6\xc3\xc4\x00\x01\x02", "\xd6\xc3\xc4\x00\x04"
	stream := func(name, data, cause string) refusal { return sqdeltaRefusal(name, sqdeltaHeader(0)+data, cause) }
	return []refusal{
		stream("window", vcdiffHeader+vcdiffWindow(1<<30, 0, "", ""), "limit of 16777216"),
		stream("stored window", vcdiffHeader+"\x00"+vcdiffNumber(1<<30), "limit of 33554432"),
		stream("lying length", vcdiffHeader+"\x00"+vcdiffNumber(32<<20), "truncated"),
		stream("application header", withApplicationHeader+vcdiffNumber(1<<30), "application header"),
		stream("section", withLZMA+vcdiffWindow(16<<20, 1, vcdiffNumber(1<<30), ""), "claims 1073741824 bytes"),
		stream("section for a small window", withLZMA+vcdiffWindow(16, 1, vcdiffNumber(32<<20), ""), "claims 33554432 bytes"),
		stream("instruction", vcdiffHeader+vcdiffWindow(16, 0, "\x00", "\x00"+vcdiffNumber(1<<30)), "past its window"),
	}
}

func slicesyncRefusals(*testing.T) []refusal {
	const name = ".slicesync/image.sqfs.slicesync"
	const sync = "sync $URL/image.sqfs --no-verify --cache $TMP/cache"
	dump := func(slice, length int64) input {
		return input{data: fmt.Sprintf("Version: 1\nFilename: image.sqfs\nSlice: %d\nSlice Hashing: adler32+md5\nLength: %d\n%s=\nsha1: %040d\n",
			slice, length, strings.Repeat("A", 27), 0)}
	}
	return []refusal{
		alone("dump size", sync, name, input{size: 1 << 36}, "limit of 134217728"),
		alone("endless dump", sync, name, input{endless: true}, "limit of 134217728"),
		alone("slice size", sync, name, dump(1<<31, 1), "between 1 and 67108864"),
		alone("file size", sync, name, dump(4096, 1<<50), "between 0 and 4398046511104"),
		alone("lying length", sync, name, dump(1, 1<<42), "ends after 1 of"),
		{"endless image", syncFile, inputs{name: dump(4096, 4096), "image.sqfs": {endless: true}}, "image.sqfs", "limit of 4096"},
	}
}

const (
	dsyncHeader  = "\x00\xab\x78\x7e\x09\x00\x00\x00\x00\x00\x00"
	dsyncTrailer = "\x0c\x79\x7e\xa8\x0b"
)

func dsyncNumber(n int64) string {
	if n < 0x80 {
		return littleEndian(n, 1)
	}
	return littleEndian(n|0x80, 1) + dsyncNumber(n>>7)
}

func dsyncRefusals(*testing.T) []refusal {
	const name, noTime = "dsync.list", "\x00\x00\x00\x00"
	dir := func(path string) string { return "\x02" + noTime + dsyncNumber(int64(len(path))) + path }
	file := func(size int64) string { return dir("") + "\x04" + noTime + "\x01f" + dsyncNumber(size) }
	list := func(records string) input { return input{data: dsyncHeader + records + dsyncTrailer} }
	return []refusal{
		alone("list size", syncDir, name, input{size: 1 << 36}, "limit of 536870912"),
		alone("lying name", syncDir, name, list("\x02"+noTime+dsyncNumber(1<<40)), "limit of 8192"),
		alone("lying checksums", syncDir, name, list(file(1<<40)+"\x0d\x01"+dsyncNumber(1<<40)), "cut short"),
		alone("path", syncDir, name, list(dir(strings.Repeat("p", 4096))), "longer than 4095"),
		alone("depth", syncDir, name, list(dir(strings.Repeat("d/", 257))), "more than 256 directories deep"),
		alone("file size", syncDir, name, list(file(1<<50)), "larger than 1099511627776"),
		alone("rules", syncDir, name, list(strings.Repeat("\x08\x01\x01a", 10_001)), "more than 10000 filter rules"),
		{"endless file", syncDir, inputs{name: list(file(10)), "f": {endless: true}}, "/f", "more than 10 bytes"},
	}
}

// zstdBomb is a frame of head and then so many blocks of 128 KiB of spaces, with a
// window of 1<<windowLog bytes.
func zstdBomb(windowLog int64, head string, blocks int) string {
	const last, repeated = 1, 2
	return "\x28\xb5\x2f\xfd\x00" + littleEndian((windowLog-10)<<3, 1, int64(len(head))<<3, 3) + head +
		strings.Repeat(littleEndian(128<<10<<3|repeated, 3, ' ', 1), blocks) + littleEndian(last, 3)
}

// gibibyte is the blocks of a bomb of that size.
const gibibyte = 8192

func speedupdateRefusals(*testing.T) []refusal {
	const data, metadata = "complete_0", "complete_0.metadata"
	index := func(packages string) input { return input{data: `{"version":"1","packages":[` + packages + "]}"} }
	repo := func(name, file, cause string, files inputs) refusal {
		all := inputs{"current": {data: `{"version":"1","current":{"revision":"0"}}`}, "packages": index(`{"to":"0","size":"17592186044416"}`)}
		maps.Copy(all, files)
		return refusal{name, syncDir, all, file, cause}
	}
	adding := func(path string, size int64, compression, payload string, payloadSize int) inputs {
		return inputs{data: {data: payload}, metadata: {data: fmt.Sprintf(`{"version":"1","package":{"to":"0"},"operations":[{"type":"add","path":%q,`+
			`"finalSize":%d,"finalSha1":"%040d","dataCompression":%q,"dataOffset":0,"dataSize":%d,"dataSha1":"%x"}]}`,
			path, size, 1, compression, payloadSize+len(payload), sha1.Sum([]byte(payload)))}}
	}
	long := `{"to":"1001"}`
	for i := range 1001 {
		long += fmt.Sprintf(`,{"from":"%d","to":"%d"}`, i+1, i)
	}
	endless := adding("f", 10, "raw", "", 1<<30)
	endless[data] = input{endless: true}
	return []refusal{
		repo("endless index", "packages", "limit of 16777216", inputs{"packages": {endless: true}}),
		repo("packages", "packages", "limit of 100000", inputs{"packages": index(strings.Repeat("{},", 5<<20) + "{}")}),
		repo("chain", "packages", "limit of 1000 packages", inputs{"packages": index(long)}),
		repo("metadata size", metadata, "limit of 536870912", inputs{metadata: {size: 1 << 36}}),
		repo("operation size", metadata, "longer than 1048576", adding(strings.Repeat("p", 2<<20), 1, "raw", "", 1)),
		repo("depth", metadata, "more than 256 directories deep", adding(strings.Repeat("d/", 256)+"f", 1, "raw", "", 1)),
		repo("file size", metadata, "larger than 1099511627776", adding("f", 1<<41, "raw", "", 1)),
		repo("endless payload", metadata, "above the limit for a result of 10", endless),
		repo("lying payload size", data, "shorter", adding("f", 1<<40, "raw", "x", 1<<30)),
		repo("bomb", data, "expands to more than 10 bytes", adding("f", 10, "zstd", zstdBomb(20, "", gibibyte), 0)),
		repo("zstd window", data, "window size exceeded", adding("f", 10, "zstd", zstdBomb(30, "", 1), 0)),
		repo("LZMA dictionary", data, "lzma", adding("f", 10, "lzma", "\x5d"+littleEndian(-1, 4, -1, 8, -1, 8), 0)),
	}
}

func deltarepoRefusals(*testing.T) []refusal {
	const primary, index, notes = "repodata/primary.xml.zst", "deltarepos.xml.xz", "repodata/deltametadata.xml.zst"
	// listing is a repomd.xml and its one file.
	listing := func(kind, data, extra, id string) inputs {
		href := "repodata/" + kind + ".xml.zst"
		return inputs{href: {data: data}, RepomdPath: {data: fmt.Sprintf(
			`<repomd>%s<data type=%q><checksum type="sha256">%x</checksum><location href=%q/><size>%d</size>%s</data></repomd>`,
			id, kind, sha256.Sum256([]byte(data)), href, len(data), extra)}}
	}
	repo := func(name, data, extra, cause string) refusal {
		return refusal{name, syncDir, listing("primary", data, extra, ""), primary, cause}
	}
	delta := func(name, data, cause string) refusal {
		id := fmt.Sprintf(`<contenthash type="md5">%032d-%032d</contenthash>`, 1, 2)
		return refusal{name, "delta apply $TMP $DIR $TMP", listing("deltametadata", data, "", id), notes, cause}
	}
	const head = "<metadata><package>"
	attributes := strings.Repeat(` a=""`, 4<<20)
	endless := repo("endless file", head, "", "more than 19 bytes")
	endless.inputs[primary] = input{endless: true}
	return []refusal{
		alone("endless repomd", syncDir, RepomdPath, input{endless: true}, "limit of 4194304"),
		alone("records", syncDir, RepomdPath, input{data: "<repomd>" + strings.Repeat("<data/>", 590_000)}, "limit of 256 data"),
		endless,
		repo("file size", head, "<size>99999999999999</size>", "larger than 17179869184"),
		repo("bomb", zstdBomb(20, head, 300), "", "expands past its limit"),
		repo("lying open-size", zstdBomb(20, head, gibibyte), "<open-size>9999999999</open-size>", "expands past its limit"),
		repo("package size", zstdBomb(20, head+strings.Repeat(" ", 100_000), gibibyte), "", "larger than 67108864"),
		repo("window", zstdBomb(30, head, 1), "", "window size exceeded"),
		repo("package depth", head+strings.Repeat("<a>", 64), "", "nested more than 64"),
		repo("package attributes", head+"<location"+attributes+"/></package>", "", "limit of 65536"),
		alone("index bomb", inspectFile, index, input{data: zstdBomb(20, "", gibibyte)}, "limit of 33554432"),
		alone("deltas", inspectFile, index, input{data: "<deltarepos>" + strings.Repeat("<x:deltarepo/>", 1<<20)}, "limit of 10000 deltarepo"),
		alone("index depth", inspectFile, index, input{data: "<deltarepos>" + strings.Repeat("<a>", 2<<20-2)}, "nested more than 64"),
		alone("index attributes", inspectFile, index, input{data: "<deltarepos" + attributes}, "limit of 65536"),
		delta("delta bomb", zstdBomb(20, "", gibibyte), "limit of 33554432"),
		delta("plugins", "<deltametadata><usedplugins>"+strings.Repeat("<plugin/>", 2_000_000), "limit of 256 plugin"),
	}
}
