package deltapack_test

import (
	"fmt"
	"testing"
)

const programSize = 600 << 10

// writeProgram gives a large file a version that differs from all others in every chunk.
func (s *site) writeProgram(number, version int) {
	data := noise(5000+number, programSize)
	for i := 0; i < len(data); i += 10_000 {
		data[i] += byte(version)
	}
	s.write(fmt.Sprint("bin/", number), data)
}

func TestALazyClientPatchesTheFilesThatItHas(t *testing.T) {
	s := newSite(t)
	s.writeProgram(1, 0)
	s.writeProgram(2, 0)
	s.publish()
	c := s.client(true)
	c.read("bin/1")
	for version := range 2 {
		s.writeProgram(1, version+1)
		s.writeProgram(2, version+1)
		s.publish()
	}
	c.sync()
	c.restart()
	if c.read("bin/1"); s.Bytes() > 20_000 {
		t.Errorf("the update and the file took %d bytes", s.Bytes())
	}
	c.expect(s.tree)
}

func TestAClientFarBehindPatchesWhatItCan(t *testing.T) {
	s := newSite(t)
	s.keep = 2
	s.writeProgram(1, 0)
	s.writeProgram(2, 0)
	s.publish()
	c := s.client(false)
	// The patches that the first file needs leave the mirror. The second changes twice after that.
	for version, number := range []int{1, 1, 2, 2} {
		s.writeProgram(number, version+1)
		s.publish()
	}
	if report := c.sync(); report.Route != "objects" || s.Bytes() > programSize+100_000 {
		t.Errorf("the route %s took %d bytes", report.Route, s.Bytes())
	}
	c.expect(s.tree)
}
