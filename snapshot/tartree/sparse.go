package tartree

import (
	"archive/tar"
	"bytes"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
)

// The library gives a sparse file's holes as zeros, and hides its map. So the map is read
// again from the bytes that the library has taken, and has checked.

// tail is a reader that remembers the last headers, which is at least the 1 MiB that a map may have.
type tail struct {
	io.Reader
	last []byte
}

func (t *tail) Read(p []byte) (int, error) {
	const kept = 2 << 20
	if len(t.last) > 2*kept {
		t.last = slices.Delete(t.last, 0, kept)
	}
	n, err := t.Reader.Read(p)
	t.last = append(t.last, p[:n]...)
	return n, err
}

// dataMap returns the offset and the length of each part of the file that the archive holds.
// taken ends with the file's headers.
func dataMap(h *tar.Header, taken []byte) (numbers []int64, err error) {
	records := h.PAXRecords
	inData := records["GNU.sparse.major"] == "1" && records["GNU.sparse.minor"] == "0"
	if h.Typeflag != tar.TypeGNUSparse && !inData && records["GNU.sparse.map"] == "" {
		return []int64{0, h.Size}, nil
	}
	start := len(taken) - blockSize
	for start >= 0 && !bytes.HasPrefix(taken[start+magicOffset:], []byte("ustar")) {
		start -= blockSize
	}
	if start < 0 {
		return nil, tar.ErrHeader
	}
	header, rest := taken[start:start+blockSize], taken[start+blockSize:]
	stored, err := strconv.ParseInt(records["size"], 10, 64)
	if err != nil {
		stored = number(header[124:136])
	}
	decimals := strings.Split(records["GNU.sparse.map"], ",")
	if h.Typeflag == tar.TypeGNUSparse {
		decimals = nil
		const pairSize = 24
		pairs := slices.Clone(header[386:][:4*pairSize])
		for block := range slices.Chunk(rest, blockSize) {
			pairs = append(pairs, block[:blockSize/pairSize*pairSize]...)
		}
		for field := range slices.Chunk(pairs, pairSize/2) {
			numbers = append(numbers, number(field))
		}
	} else if inData {
		_, list, found := strings.Cut(string(bytes.TrimRight(rest, "\x00")), "\n") // A count comes first.
		if !found {
			return nil, tar.ErrHeader
		}
		decimals, stored = strings.Fields(list), stored-int64(len(rest))
	}
	for _, text := range decimals {
		value, _ := strconv.ParseInt(text, 10, 64)
		numbers = append(numbers, value)
	}
	var kept []int64
	var end int64
	for pair := range slices.Chunk(numbers, 2) {
		if len(pair) == 2 && pair[1] > 0 && pair[0] >= end && pair[0] <= h.Size-pair[1] {
			kept, end, stored = append(kept, pair...), pair[0]+pair[1], stored-pair[1]
		}
	}
	if stored != 0 {
		return nil, errors.New("its map of holes does not match its data")
	}
	return kept, nil
}

// number reads a field of a header, which is octal, or binary if its first bit is set.
func number(field []byte) (value int64) {
	if field[0]&0x80 == 0 {
		value, _ = strconv.ParseInt(string(bytes.Trim(field, " \x00")), 8, 64)
		return value
	}
	for _, b := range field[1:] {
		value = value<<8 | int64(b)
	}
	return value
}
