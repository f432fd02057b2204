package repodata

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
)

const (
	// maxElementSize bounds one package's element, with the text before it.
	maxElementSize = 64 << 20
	// maxChildren is how many children of a package are looked at. Real ones have 12.
	maxChildren = 64
	firstBuffer = 256 << 10
)

var (
	rootNames      = map[Type]string{Primary: "metadata", Filelists: "filelists", Other: "otherdata"}
	countAttribute = regexp.MustCompile(`(\spackages\s*=\s*["'])\d*`)
)

// Frame is what surrounds the package elements of a file.
type Frame struct {
	// head ends with the root's start tag.
	head []byte
	root string
}

// Head returns the start of a file of count packages. Each element that follows
// ends in a newline.
func (f Frame) Head(count int) []byte {
	return append(countAttribute.ReplaceAll(f.head, []byte("${1}"+strconv.Itoa(count))), '\n')
}

// Tail returns the end of a file.
func (f Frame) Tail() []byte { return []byte("</" + f.root + ">") }

// scanner streams the package elements of a primary, filelists or other file. It
// checks that tags nest, and holds one element in memory.
type scanner struct {
	*Stream
	frame  Frame
	buffer []byte
	// unread is the part of buffer that no call has consumed.
	unread  []byte
	drained bool
	ended   bool
	listed  tally
	// pkg and raw are the latest package and its element.
	pkg Package
	raw []byte
	// open and children are kept between elements to spare allocations.
	open     [][]byte
	children []child
}

// child is an element directly inside a package.
type child struct{ name, raw []byte }

// EachPackage checks the file, and calls visit with each package and its element's bytes,
// which the next call overwrites. Only primary tells more of a package than its pkgId.
// What the packages say of themselves is bounded in total, so visit may keep them.
func (f File) EachPackage(visit func(pkg Package, raw []byte) error) (Frame, error) {
	s := &scanner{buffer: make([]byte, firstBuffer)}
	err := f.ReadContent(func(content *Stream) error {
		s.Stream = content
		err := s.parse(s.readHead)
		for err == nil && !s.ended {
			if err = s.parse(s.readPackage); err == nil && !s.ended {
				err = visit(s.pkg, s.raw)
			}
		}
		return err
	})
	return s.frame, err
}

// parse repeats step with more input for as long as it runs out of bytes.
func (s *scanner) parse(step func() error) error {
	for {
		err := step()
		switch {
		case err == nil:
			return nil
		case !errors.Is(err, errIncomplete) || s.drained:
			return s.file.Fail(err)
		case len(s.unread) >= maxElementSize:
			return s.file.Fail(fmt.Errorf("a package's entry is larger than %d bytes", maxElementSize))
		}
		if err := s.fill(); err != nil {
			return err
		}
	}
}

func (s *scanner) fill() error {
	if len(s.unread) > len(s.buffer)/2 && len(s.buffer) < maxElementSize {
		s.buffer = make([]byte, 2*len(s.buffer))
	}
	size := copy(s.buffer, s.unread)
	for size < len(s.buffer) && !s.drained {
		n, err := s.Read(s.buffer[size:])
		size += n
		if s.drained = errors.Is(err, io.EOF); err != nil && !s.drained {
			return err
		}
	}
	s.unread = s.buffer[:size]
	return nil
}

func (s *scanner) readHead() error {
	root, err := nextTag(s.unread, 0)
	if err != nil {
		return err
	}
	s.frame.root = rootNames[s.file.Type]
	if string(root.name) != s.frame.root || root.kind == endTag {
		return fmt.Errorf("malformed XML: the root element is %.40q, not %q", root.name, s.frame.root)
	}
	s.frame.head = bytes.Clone(s.unread[:root.end])
	if root.kind == emptyTag {
		s.frame.head = append(s.frame.head[:root.end-len("/>")], '>')
		s.ended = true
	}
	s.unread = s.unread[root.end:]
	return nil
}

func (s *scanner) readPackage() error {
	first, err := s.nextPackageTag()
	switch {
	case err != nil:
		return err
	case first.kind == endTag && string(first.name) == s.frame.root:
		s.ended = true
		return nil
	case first.kind == endTag || string(first.name) != "package":
		return fmt.Errorf("malformed XML: %.40q stands where a package belongs", s.unread[first.start:first.end])
	}
	end, err := s.elementEnd(first)
	if err != nil {
		return err
	}
	if s.file.Type == Primary {
		s.pkg, err = parsePrimary(s.children)
	} else {
		s.pkg, err = parseReference(s.unread[first.start:first.end])
	}
	if err != nil && (!s.file.Tolerant || !errors.Is(err, errBadEntry)) {
		return fmt.Errorf("package %d: %w", s.listed.count+1, err)
	}
	s.raw, s.unread = s.unread[first.start:end], s.unread[end:]
	return s.listed.add(s.pkg)
}

// nextPackageTag returns the next tag, for a tolerant scan after any foreign elements.
func (s *scanner) nextPackageTag() (tag, error) {
	for {
		first, err := nextTag(s.unread, 0)
		if err != nil || !s.file.Tolerant || first.kind == endTag || string(first.name) == "package" {
			return first, err
		}
		end, err := s.elementEnd(first)
		if err != nil {
			return tag{}, err
		}
		s.unread = s.unread[end:]
	}
}

// elementEnd finds the end of the element that first opens, and notes those of
// its children that identify a package.
func (s *scanner) elementEnd(first tag) (int, error) {
	s.open, s.children = s.open[:0], s.children[:0]
	childStart := 0
	for current := first; ; {
		if current.kind != endTag {
			if s.open = append(s.open, current.name); len(s.open) > maxDepth {
				return 0, errDeep
			}
			if len(s.open) == 2 {
				childStart = current.start
			}
		}
		if current.kind != startTag {
			last := len(s.open) - 1
			if !bytes.Equal(s.open[last], current.name) {
				return 0, fmt.Errorf("malformed XML: element %.40q is closed by %.40q", s.open[last], current.name)
			}
			s.open = s.open[:last]
			if last == 0 {
				return current.end, nil
			}
			if last == 1 && s.file.Type == Primary && len(s.children) < maxChildren {
				s.children = append(s.children, child{current.name, s.unread[childStart:current.end]})
			}
		}
		var err error
		if current, err = nextTag(s.unread, current.end); err != nil {
			return 0, err
		}
	}
}
