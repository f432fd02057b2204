package slicedump

import (
	"strings"
	"testing"

	"github.com/deltafs/deltafs/internal/testenv"
)

func TestDumpsAreWrittenAsSpecified(t *testing.T) {
	dump, err := NewDump("abc", 4096, strings.NewReader("abc"))
	testenv.Check(t, err)
	if got := string(dump.Encode()); got != abcDump {
		t.Errorf("wrote\n%s", got)
	}
	empty, err := NewDump("empty", 4096, strings.NewReader(""))
	testenv.Check(t, err)
	if read, err := ParseDump(empty.Encode()); err != nil || read.Length != 0 || read.SHA1 != empty.SHA1 {
		t.Errorf("the dump of an empty file reads as %+v, %v", read, err)
	}
}
