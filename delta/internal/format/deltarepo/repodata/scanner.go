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

// Scanner streams the package elements of a primary, filelists or other file. It
// checks that tags nest, and holds one element in memory.
type Scanner struct {
	Frame  Frame
	File   File
	stream io.ReadCloser
	buffer []byte
	// unread is the part of buffer that no call has consumed.
	unread  []byte
	drained bool
	ended   bool
	count   int
	// open and children are kept between elements to spare allocations.
	open     [][]byte
	children []child
}

// child is an element directly inside a package.
type child struct{ name, raw []byte }

// Scan checks the file and starts reading its packages.
func (f File) Scan() (*Scanner, error) {
	stream, err := f.Content()
	if err != nil {
		return nil, err
	}
	s := &Scanner{File: f, stream: stream, buffer: make([]byte, firstBuffer)}
	if err := s.parse(s.readHead); err != nil {
		stream.Close()
		return nil, err
	}
	return s, nil
}

// Close closes the file.
func (s *Scanner) Close() error { return s.stream.Close() }

// Next returns the next package and its element's bytes, which the following
// call overwrites. Only primary tells more of a package than its pkgId. After
// the last package the error is io.EOF.
func (s *Scanner) Next() (pkg Package, raw []byte, err error) {
	if !s.ended {
		err = s.parse(func() (err error) {
			pkg, raw, err = s.readPackage()
			return err
		})
	}
	if err == nil && s.ended {
		err = io.EOF
	}
	return pkg, raw, err
}

// parse repeats step with more input for as long as it runs out of bytes.
func (s *Scanner) parse(step func() error) error {
	for {
		err := step()
		switch {
		case err == nil:
			return nil
		case !errors.Is(err, errIncomplete) || s.drained:
			return s.File.Fail(err)
		case len(s.unread) >= maxElementSize:
			return s.File.Fail(fmt.Errorf("a package's entry is larger than %d bytes", maxElementSize))
		}
		if err := s.fill(); err != nil {
			return err
		}
	}
}

func (s *Scanner) fill() error {
	if len(s.unread) > len(s.buffer)/2 && len(s.buffer) < maxElementSize {
		s.buffer = make([]byte, 2*len(s.buffer))
	}
	size := copy(s.buffer, s.unread)
	for size < len(s.buffer) && !s.drained {
		n, err := s.stream.Read(s.buffer[size:])
		size += n
		if s.drained = errors.Is(err, io.EOF); err != nil && !s.drained {
			return err
		}
	}
	s.unread = s.buffer[:size]
	return nil
}

func (s *Scanner) readHead() error {
	root, err := nextTag(s.unread, 0)
	if err != nil {
		return err
	}
	s.Frame.root = rootNames[s.File.Type]
	if string(root.name) != s.Frame.root || root.kind == endTag {
		return fmt.Errorf("malformed XML: the root element is %.40q, not %q", root.name, s.Frame.root)
	}
	s.Frame.head = bytes.Clone(s.unread[:root.end])
	if root.kind == emptyTag {
		s.Frame.head = append(s.Frame.head[:root.end-len("/>")], '>')
		s.ended = true
	}
	s.unread = s.unread[root.end:]
	return nil
}

func (s *Scanner) readPackage() (Package, []byte, error) {
	first, err := s.nextPackageTag()
	switch {
	case err != nil:
		return Package{}, nil, err
	case first.kind == endTag && string(first.name) == s.Frame.root:
		s.ended = true
		return Package{}, nil, nil
	case first.kind == endTag || string(first.name) != "package":
		return Package{}, nil, fmt.Errorf("malformed XML: %.40q stands where a package belongs", s.unread[first.start:first.end])
	case s.count == MaxPackages:
		return Package{}, nil, errManyPackages
	}
	end, err := s.elementEnd(first)
	if err != nil {
		return Package{}, nil, err
	}
	var pkg Package
	if s.File.Type == Primary {
		pkg, err = parsePrimary(s.children)
	} else {
		pkg, err = parseReference(s.unread[first.start:first.end])
	}
	s.count++
	if err != nil && (!s.File.Tolerant || !errors.Is(err, errBadEntry)) {
		return Package{}, nil, fmt.Errorf("package %d: %w", s.count, err)
	}
	raw := s.unread[first.start:end]
	s.unread = s.unread[end:]
	return pkg, raw, nil
}

// nextPackageTag returns the next tag, for a tolerant scan after any foreign elements.
func (s *Scanner) nextPackageTag() (tag, error) {
	for {
		first, err := nextTag(s.unread, 0)
		if err != nil || !s.File.Tolerant || first.kind == endTag || string(first.name) == "package" {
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
func (s *Scanner) elementEnd(first tag) (int, error) {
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
				return 0, mismatched(s.open[last], current.name)
			}
			s.open = s.open[:last]
			if last == 0 {
				return current.end, nil
			}
			if last == 1 && s.File.Type == Primary && len(s.children) < maxChildren {
				s.children = append(s.children, child{current.name, s.unread[childStart:current.end]})
			}
		}
		var err error
		if current, err = nextTag(s.unread, current.end); err != nil {
			return 0, err
		}
	}
}
