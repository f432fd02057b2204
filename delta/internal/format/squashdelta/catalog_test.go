package squashdelta

import (
	"crypto/sha512"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/deltafs/deltafs/delta/internal/format"
	"github.com/deltafs/deltafs/delta/internal/store/cache"
	"github.com/deltafs/deltafs/internal/trust/sumfile"
)

// indexOf lists the files among words. A word that starts with = is a signed Current
// token, and one with ? a hint.
func indexOf(words string) *sumfile.Index {
	sums := sumfile.New()
	for word := range strings.FieldsSeq(words) {
		switch word[0] {
		case '=':
			sums.Current = append(sums.Current, word[1:])
		case '?':
			sums.Hints = append(sums.Hints, word[1:])
		default:
			sums.Sums[word] = sha512.Sum512([]byte(word))
		}
	}
	return sums
}

func TestCurrentVersion(t *testing.T) {
	const gentoo = "gentoo-20261130.xz.sqfs gentoo-20261201.xz.sqfs gentoo-current.xz.sqfs "
	for _, test := range []struct {
		index, name, file string
		mounted           cache.Generation
		want              string
	}{
		{index: "a-1.sqfs", want: "a 1"},
		{index: "a-9.sqfs a-10.sqfs notes.txt sub/a-11.sqfs", want: "a 10"},
		{index: "a-1.sqfs a-2.sqfs =a-1 ?a-2", want: "a 1"},
		{index: "a-1.sqfs a-2.sqfs ?a-7", want: "a 2"},
		{index: "a-1.sqfs =a-2", want: "lists no such image"},
		{index: "a-f00.sqfs a-abc.sqfs", want: "does not say which version"},
		{index: "a-f00.sqfs a-abc.sqfs ?a-abc", want: "a abc"},
		{index: "a-f00.sqfs a-abc.sqfs a-f00-abc.sqdelta", want: "a abc"},
		{index: "my-repo-2026-01-02.sqfs my-repo-2026-01-01-2026-01-02.sqdelta", want: "my-repo 2026-01-02"},
		{index: "my-repo-rc-2.sqfs my-repo-beta-1-rc-2.sqdelta", want: "my-repo rc-2"},
		{index: "my-repo-rc-2.sqfs", name: "my-repo", want: "my-repo rc-2"},
		{index: "a-1.sqfs a-rc-2.sqfs =a-rc-2", name: "a", want: "a rc-2"},
		{index: "a-1.sqfs a-rc-2.sqfs a-1-rc-2.sqdelta ?a-rc-2", name: "a", want: "a rc-2"},
		{index: "a-1.sqfs a-extra-2.sqfs ?a-extra-2", mounted: cache.Generation{Name: "a"}, want: "a 1"},
		{index: "b-2.sqfs", mounted: cache.Generation{Name: "a"}, want: `does not list "a"`},
		{index: "a-y-2.sqfs a-x-1-y-2.sqdelta", mounted: cache.Generation{Name: "a-x"}, want: "a y-2"},
		{index: "a-1.sqfs b-2.sqfs", want: "--name: a, b"},
		{index: "a-1.sqfs b-2.sqfs", name: "c", want: `no repository "c", only a, b`},
		{index: "a-1.sqfs b-2.sqfs ?a-1", mounted: cache.Generation{Name: "b"}, want: "b 2"},
		{index: "a-1.sqfs a-extra-2.sqfs =a-1 =a-extra-2", name: "a", want: "a 1"},
		{index: "a-1.sqfs a-extra-2.sqfs", name: "a", want: "a 1"},
		{index: "a-1.sqfs a-extra-2.sqfs", name: "a-extra", want: "a-extra 2"},
		{index: "py-2-5.sqfs py-3-6.sqfs =py-2-5 =py-3-6", name: "py-3", want: "py-3 6"},
		{index: gentoo, want: "gentoo 20261201 xz"},
		{index: gentoo + "gentoo-20261201.lz4.sqfs", want: "gentoo 20261201 lz4"},
		{index: gentoo + "gentoo-20261201.lz4.sqfs", mounted: cache.Generation{Name: "gentoo", Variant: "xz"}, want: "gentoo 20261201 xz"},
		{index: gentoo, mounted: cache.Generation{Name: "gentoo", Variant: "lzo"}, want: "gentoo 20261201 xz"},
		{index: gentoo + "gentoo-20261201.lzo.sqfs", file: "gentoo-current.xz.sqfs", want: "gentoo 20261201 xz"},
		{index: gentoo, file: "gentoo-20261130.xz.sqfs", want: "gentoo 20261130 xz"},
		{index: gentoo, file: "gentoo-20261129.xz.sqfs", want: format.ErrAbsent.Error()},
		{index: "a-current.sqfs", want: fmt.Sprintf("a %.6x", sha512.Sum512([]byte("a-current.sqfs")))},
		{index: "dsync.list a-\x1b[2J.sqfs", want: format.ErrAbsent.Error()},
	} {
		src := &format.Source{Name: test.name, Log: slog.New(slog.DiscardHandler)}
		if test.mounted.Name != "" {
			test.mounted.Format = formatName
			src.State.Put(test.mounted)
		}
		named, _ := parseFileName(test.file)
		x, err := newIndex(src, indexOf(test.index), named)
		if err != nil {
			if !strings.Contains(err.Error(), test.want) {
				t.Errorf("%+v: %v", test, err)
			}
		} else if head := x.Head(); strings.TrimSpace(head.Name+" "+head.Version+" "+head.Variant) != test.want {
			t.Errorf("%+v: got %+v", test, head.Release)
		}
	}
}

func FuzzCatalog(f *testing.F) {
	f.Add("a-b-1.xz.sqfs a-b-current.xz.sqfs a-b-0-1.sqdelta =a-b-1", "a-b")
	f.Add("a-x.sqfs a-y.sqfs a-x-y.sqdelta a-y-x.sqdelta ?a-x", "")
	f.Fuzz(func(t *testing.T, words, name string) {
		sums := indexOf(words)
		x, err := newIndex(&format.Source{Name: name}, sums, file{})
		if err != nil {
			return
		}
		listed := map[string]bool{}
		for _, sum := range sums.Sums {
			listed[fmt.Sprintf("%x", sum)] = true
		}
		for _, release := range append(x.Releases(), x.Head().Release) {
			if !listed[release.ID] || strings.Contains(release.Name+release.Version, "/") {
				t.Errorf("%+v is not a listed image", release)
			}
		}
	})
}
