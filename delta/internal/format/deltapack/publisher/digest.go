package publisher

import (
	"fmt"
	"slices"

	"github.com/deltafs/deltafs/delta/internal/store/depot/object"
	"github.com/deltafs/deltafs/delta/internal/store/depot/tree"
)

// digestNote is where the index has the digest of the current version.
const digestNote = "tree"

// digester hashes a tree on its way into a sink. The hash of a node covers addresses, which
// differ when a version is written afresh. A digest does not, so it still tells whether a
// tree is the current version once the mirror has lost that.
type digester struct {
	object.Sink
	// nodes and files have digests by the hash of a node, and of a large file's highest list.
	nodes, files map[object.Hash]object.Hash
	// lowest has the digests of the lists of chunks since the file began. Where the
	// higher lists are cut depends on addresses.
	lowest []byte
}

func newDigester(sink object.Sink) *digester {
	return &digester{Sink: sink, nodes: map[object.Hash]object.Hash{}, files: map[object.Hash]object.Hash{}}
}

// Put implements [object.Sink].
func (d *digester) Put(kind object.Kind, data []byte) (object.Ref, error) {
	ref, err := d.Sink.Put(kind, data)
	if err != nil || kind == object.Leaf {
		return ref, err
	}
	node, err := object.DecodeNode(data)
	digest := d.sum(node.Body, node.Refs...)
	if d.nodes[ref.Hash] = digest; !slices.ContainsFunc(node.Refs, object.Ref.IsNode) {
		d.lowest = append(d.lowest, digest[:]...)
	}
	return ref, err
}

func (d *digester) sum(body []byte, refs ...object.Ref) object.Hash {
	text := object.AppendBytes(make([]byte, 0, len(body)+len(object.Hash{})*(len(refs)+1)), body)
	for _, ref := range refs {
		digest, isFile := ref.Hash, false
		if ref.IsNode() {
			if digest, isFile = d.files[ref.Hash]; !isFile {
				digest = d.nodes[ref.Hash]
			}
		}
		text = append(append(text, byte(ref.Address.Kind())), digest[:]...)
	}
	return object.Sum(text)
}

func (d *digester) beginFile() { d.lowest = d.lowest[:0] }

// endFile follows the content of each file, and returns the digest of a large one.
func (d *digester) endFile(content object.Ref) object.Hash {
	if len(d.lowest) > 0 {
		d.files[content.Hash] = object.Sum(d.lowest)
	} else if !content.IsNode() {
		return object.Hash{}
	}
	return d.files[content.Hash]
}

func (d *digester) of(root tree.Entry) string {
	return d.sum(fmt.Append(nil, root.Mode, root.UID, root.GID, root.Mtime), root.Ref, root.Xattrs).String()
}

// discard is a sink that stores nothing.
type discard struct{}

// Put implements [object.Sink].
func (discard) Put(kind object.Kind, data []byte) (object.Ref, error) {
	return object.Ref{Hash: object.Sum(data), Address: object.AddressOf(kind, 1), Size: int32(len(data))}, nil
}
