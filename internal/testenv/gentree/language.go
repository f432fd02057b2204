package gentree

import (
	"encoding/hex"
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
)

// language makes text that compresses about as ebuilds do: words and whole lines
// recur with a long-tailed frequency, and digests do not compress at all.
type language struct {
	words, lines, atoms, eclasses []string
}

func newLanguage(r *rand.Rand) *language {
	l := &language{}
	for range 6000 {
		var word []byte
		for range 1 + r.IntN(3) {
			word = append(word, "bcdfgklmnprstvxz"[r.IntN(16)], "aeiou"[r.IntN(5)])
		}
		l.words = append(l.words, string(word)+[]string{"", "n", "r", "s", "t"}[r.IntN(5)])
	}
	for range 3000 {
		l.lines = append(l.lines, l.newLine(r))
		l.atoms = append(l.atoms, fmt.Sprintf(">=dev-%s/%s-%d.%d[python_targets_python3_13(-)?]", l.word(r), l.word(r), r.IntN(9), r.IntN(30)))
	}
	for range 200 {
		l.eclasses = append(l.eclasses, l.word(r)+"\t"+digest(r, 16))
	}
	return l
}

// common picks from a list, the early entries far more often.
func common(r *rand.Rand, list []string) string {
	return list[int(math.Pow(float64(len(list)), r.Float64()*r.Float64()))-1]
}

func (l *language) word(r *rand.Rand) string {
	return l.words[int(math.Pow(float64(len(l.words)), r.Float64()))-1]
}

func (l *language) newLine(r *rand.Rand) string {
	line := strings.Repeat("\t", r.IntN(3)) + l.word(r)
	for range 2 + r.IntN(7) {
		line += []string{" ", " ", " --", "_", "/", ` "${S}"/`}[r.IntN(6)] + l.word(r)
	}
	return line + "\n"
}

// size draws from a log-normal distribution with the given mean.
func (l *language) size(r *rand.Rand, mean float64) int {
	return int(mean * math.Exp(0.9*r.NormFloat64()-0.405))
}

func (l *language) script(r *rand.Rand, size int) []byte {
	var text []byte
	for len(text) < size {
		if r.IntN(5) < 3 {
			text = append(text, l.newLine(r)...)
		} else {
			text = append(text, common(r, l.lines)...)
		}
	}
	return text
}

// ebuild returns an ebuild and its entry in the metadata cache.
func (l *language) ebuild(shared, own *rand.Rand) (ebuild, cache []byte) {
	var atoms, eclasses []string
	for range 1 + l.size(shared, 16) {
		atoms = append(atoms, common(shared, l.atoms))
	}
	for range 1 + shared.IntN(10) {
		eclasses = append(eclasses, common(shared, l.eclasses))
	}
	description, keywords := strings.TrimSpace(l.newLine(shared)), "amd64 ~arm64 ~x86 ~"+l.word(own)
	ebuild = fmt.Appendf(nil, "# Distributed under the terms of the GNU General Public License v2\n\nEAPI=8\n\n"+
		"DESCRIPTION=%q\nSLOT=\"0\"\nKEYWORDS=%q\n\nRDEPEND=\"\n\t%s\n\"\n\n%s%s",
		description, keywords, strings.Join(atoms, "\n\t"), l.script(shared, l.size(shared, 2450)), l.newLine(own))
	cache = fmt.Appendf(nil, "DEFINED_PHASES=compile configure install prepare test\nDEPEND=%s\nDESCRIPTION=%s\nEAPI=8\n"+
		"KEYWORDS=%s\nRDEPEND=%[1]s\nSLOT=0\n_eclasses_=%[4]s\n_md5_=%s\n",
		strings.Join(atoms, " "), description, keywords, strings.Join(eclasses, "\t"), digest(own, 16))
	return ebuild, cache
}

func (l *language) metadata(r *rand.Rand, name string) []byte {
	return fmt.Appendf(nil, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<!DOCTYPE pkgmetadata SYSTEM \"metadata.dtd\">\n<pkgmetadata>\n"+
		"\t<maintainer type=\"project\">\n\t\t<email>%s@example.org</email>\n\t</maintainer>\n\t<longdescription>\n%s\t</longdescription>\n"+
		"\t<upstream>\n\t\t<remote-id type=\"github\">%s/%[3]s</remote-id>\n\t</upstream>\n</pkgmetadata>\n",
		l.word(r), l.script(r, l.size(r, 200)), name)
}

func (l *language) patch(r *rand.Rand) []byte {
	return fmt.Appendf(nil, "From %s\n--- a/%s.c\n+++ b/%[2]s.c\n%s", digest(r, 20), l.word(r), l.script(r, l.size(r, 3300)))
}

func digest(r *rand.Rand, bytes int) string {
	raw := make([]byte, bytes)
	for i := range raw {
		raw[i] = byte(r.Uint32())
	}
	return hex.EncodeToString(raw)
}
