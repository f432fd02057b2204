package packfile

import (
	"encoding/hex"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
)

// BackwardNote is the note of the index that names a [Backward] patch.
const BackwardNote = "backward"

// Backward is a patch that makes the version before the current one from that. The zero value is none.
type Backward struct {
	Patch    File
	From, To Origin
}

// Note returns the values of the note.
func (b Backward) Note() []string {
	if b.Patch.Size == 0 {
		return []string{}
	}
	return []string{hex.EncodeToString(append(append(b.Patch.Append(nil), b.From[:]...), b.To[:]...))}
}

// Backward returns the patch that the values of the note name, if it is for the catalog's last two versions.
func (c *Catalog) Backward(values []string) (b Backward) {
	if len(values) != 1 || len(c.Versions) < 2 {
		return b
	}
	data, _ := hex.DecodeString(values[0])
	d := object.NewDecoder(data)
	b.Patch = DecodeFile(&d, MaxPatchSize)
	copy(b.From[:], d.Take(len(b.From)))
	copy(b.To[:], d.Take(len(b.To)))
	if d.End("note") != nil || b.From != OriginOf(c.Head().Top) || b.To != OriginOf(c.Versions[len(c.Versions)-2].Top) {
		return Backward{}
	}
	return b
}
