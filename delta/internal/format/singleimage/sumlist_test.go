package singleimage

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/deltafs/deltafs/internal/base/sumline"
	"github.com/deltafs/deltafs/internal/base/textfile"
	"github.com/deltafs/deltafs/internal/testenv"
)

var (
	sumA, sumB = sha256.Sum256([]byte("a")), sha256.Sum256([]byte("b"))
	cleanList  = fmt.Sprintf("%x  a.iso\n%x  sub/b c.raw\n", sumA, sumB)
)

func sameSums(a, b map[string]checksum) bool {
	return maps.EqualFunc(a, b, func(x, y checksum) bool { return bytes.Equal(x, y) })
}

func TestListsAsPeopleSaveThem(t *testing.T) {
	want := map[string]checksum{"a.iso": sumA[:], "sub/b c.raw": sumB[:]}
	for name, text := range map[string]string{
		"clean":         cleanList,
		"CRLF":          strings.ReplaceAll(cleanList, "\n", "\r\n"),
		"marks":         "\uFEFF" + strings.Replace(cleanList, "\n", "\n\uFEFF", 1),
		"no last end":   strings.TrimSpace(cleanList),
		"binary mode":   strings.ReplaceAll(cleanList, "  ", " *"),
		"tabs":          strings.ReplaceAll(cleanList, "  ", "\t"),
		"from find":     strings.ReplaceAll(cleanList, "  ", "  ./"),
		"twice":         cleanList + cleanList,
		"upper case":    fmt.Sprintf("%X  a.iso\n%X  sub/b c.raw\n", sumA, sumB),
		"tagged":        fmt.Sprintf("SHA256 (a.iso) = %x\nSHA2-256(sub/b c.raw)= %x\n", sumA, sumB),
		"comments":      "# a.iso: 5 bytes\n\nAdded a face\n" + cleanList,
		"weaker hashes": fmt.Sprintf("%.20x  a.iso\nMD5 (a.iso) = %.16x\nSHA3-256 (a.iso) = %x\n", sumB, sumB, sumB) + cleanList,
		"names outside": fmt.Sprintf("%x  ../a.iso\n%x  /a.iso\n", sumB, sumB) + cleanList,
	} {
		if list, err := parseList(textfile.Decode([]byte(text))); err != nil || !sameSums(list.Sums, want) {
			t.Errorf("%s: %v, %v", name, list, err)
		}
	}
}

func TestStrongerOfTwoHashesIsKept(t *testing.T) {
	strong := sha512.Sum512([]byte("a"))
	line := fmt.Sprintf("%x  a.iso\n", strong)
	for _, text := range []string{cleanList + line, line + cleanList} {
		if list, err := parseList([]byte(text)); err != nil || !bytes.Equal(list.Sums["a.iso"], strong[:]) {
			t.Errorf("%v, %v", list, err)
		}
	}
}

func expiry(date string) string { return fmt.Sprintf("%x  BEST-BEFORE-%s\n", sha256.Sum256(nil), date) }

func TestEarliestExpiryCounts(t *testing.T) {
	list, err := parseList([]byte(expiry("2031-01-01") + expiry("2030-02-28") + expiry("2032-01-01") + cleanList))
	testenv.Check(t, err)
	if !list.Stamp.Expires.Equal(time.Date(2030, 3, 1, 0, 0, 0, 0, time.UTC)) || len(list.Sums) != 2 {
		t.Errorf("%+v", list)
	}
}

func TestBadListsAreRefusedByCause(t *testing.T) {
	var many strings.Builder
	for i := range maxEntries + 1 {
		fmt.Fprintf(&many, "%x  %d\n", sumA, i)
	}
	for cause, text := range map[string]string{
		"lists no SHA-256":          "# nothing\n",
		"line 1 is damaged":         cleanList[1:],
		"line 2 is damaged":         cleanList[:len(cleanList)-30],
		"line 3 is damaged":         cleanList + fmt.Sprintf("SHA512 (c.iso) = %x\n", sumA),
		`"a.iso" a second`:          cleanList + fmt.Sprintf("%x  a.iso\n", sumB),
		"YYYY-MM-DD":                cleanList + expiry("tomorrow"),
		"longer than the limit":     cleanList + strings.Repeat("#", maxLineLength+1),
		"the limit of 100000 files": many.String(),
	} {
		if _, err := parseList([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(cleanList + expiry("2030-01-01")))
	f.Add(fmt.Appendf(nil, "\\SHA256 (a\\nb) = %x\n", sumA))
	f.Fuzz(func(t *testing.T, text []byte) {
		list, err := parseList(text)
		if err != nil {
			return
		}
		for name, sum := range list.Sums {
			if !sumline.IsInside(name) || !sum.IsSHA256() && len(sum) != sha512.Size {
				t.Errorf("%q has %x", name, sum)
			}
		}
	})
}
