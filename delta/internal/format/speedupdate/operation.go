package speedupdate

import (
	"cmp"
	"crypto/sha1"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/deltafs/deltafs/delta/internal/store/treeimage"
)

type operationType string

const (
	opAdd   operationType = "add"
	opPatch operationType = "patch"
	opCheck operationType = "check"
	opRm    operationType = "rm"
	opMkdir operationType = "mkdir"
	opRmdir operationType = "rmdir"
)

// digest is a SHA-1.
type digest [sha1.Size]byte

func (d digest) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, d[:]), nil }

// UnmarshalText takes no text for a digest that nothing has, as an operation with no
// payload may give none.
func (d *digest) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return nil
	}
	sum, err := hex.DecodeString(string(text))
	if err != nil || len(sum) != len(d) {
		return fmt.Errorf("%.60q is not a SHA-1", text)
	}
	*d = digest(sum)
	return nil
}

// content names bytes: of a file, a slice or a payload.
type content struct {
	sum  digest
	size int64
}

func (c content) stored() treeimage.Content {
	hash, _ := treeimage.NewHash(treeimage.SHA1, c.sum[:]) // the length is right
	return treeimage.Content{Hash: hash, Size: c.size}
}

// fields returns c as two fields of an operation.
func (c content) fields() (*number, *digest) { return new(number(c.size)), new(c.sum) }

// operation is an entry of a metadata file, in any layout.
type operation struct {
	Type operationType `json:"type"`
	Path string        `json:"path"`

	DataOffset *number `json:"dataOffset,omitempty"`
	// PatchOffset is where the 2021 layout has a patch's DataOffset.
	PatchOffset     *json.Number `json:"data_offset,omitempty"`
	DataSize        *number      `json:"dataSize,omitempty"`
	DataSha1        *digest      `json:"dataSha1,omitempty"`
	DataCompression compression  `json:"dataCompression,omitempty"`
	PatchType       patchType    `json:"patchType,omitempty"`

	LocalSize *number `json:"localSize,omitempty"`
	LocalSha1 *digest `json:"localSha1,omitempty"`
	FinalSize *number `json:"finalSize,omitempty"`
	FinalSha1 *digest `json:"finalSha1,omitempty"`
	Exe       bool    `json:"exe,omitempty"`

	Slice        *string `json:"slice,omitempty"`
	SliceHandler string  `json:"sliceHandler,omitempty"`
	LocalOffset  number  `json:"localOffset,omitempty"`
}

func required(size *number, sum *digest, prefix string) (content, error) {
	if size == nil || sum == nil {
		return content{}, fmt.Errorf("%sSize or %[1]sSha1 is missing", prefix)
	}
	return content{*sum, int64(*size)}, nil
}

// contents returns what an add, a patch or a check starts from, and what it leaves. The
// written specification spells the fields of a check as final ones.
func (op *operation) contents() (base, result content, err error) {
	if op.Type == opCheck {
		base, err = required(cmp.Or(op.LocalSize, op.FinalSize), cmp.Or(op.LocalSha1, op.FinalSha1), "local")
		return base, base, err
	}
	if result, err = required(op.FinalSize, op.FinalSha1, "final"); err == nil && op.Type == opPatch {
		base, err = required(op.LocalSize, op.LocalSha1, "local")
	}
	return base, result, err
}

func (op *operation) payload() (p payload, err error) {
	var offset number
	switch {
	case op.DataOffset != nil:
		offset = *op.DataOffset
	case op.PatchOffset != nil:
		err = offset.UnmarshalJSON([]byte(*op.PatchOffset))
	default:
		err = errors.New("dataOffset is missing")
	}
	if err != nil {
		return p, err
	}
	p.offset = int64(offset)
	p.content, err = required(op.DataSize, op.DataSha1, "data")
	return p, err
}
