package singleimage

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/deltafs/deltafs/internal/base/textfile"
)

const maxShown = 10

var (
	mountable = regexp.MustCompile(`(?i)\.(sqfs|squashfs|sqsh|sfs|snap|iso|img|raw|appimage)$`)
	// unmountable images count only where there is no other, so that they are named for what they are.
	unmountable = regexp.MustCompile(`(?i)\.(erofs|ext4|udf|qcow2|(sqfs|squashfs|iso|img|raw|erofs)\.(gz|xz|zst|bz2|lz4|zip))$`)
)

// imagesIn returns the files of a list that are named like images, in order of version.
func imagesIn(list *sumList) (images []string) {
	for _, kind := range []*regexp.Regexp{mountable, unmountable} {
		for name := range list.Sums {
			if kind.MatchString(name) {
				images = append(images, name)
			}
		}
		if len(images) > 0 {
			break
		}
	}
	slices.SortFunc(images, compareNames)
	return images
}

// advice ends a message with the images to choose from, and a pattern for one of them.
func advice(images []string) string {
	if len(images) == 0 {
		return ""
	}
	shown := make([]string, min(len(images), maxShown))
	for i := range shown {
		shown[i] = fmt.Sprintf("%.200s", images[i])
	}
	if len(images) > maxShown {
		shown = append(shown, fmt.Sprintf("and %d more", len(images)-maxShown))
	}
	// A user may paste the suggestion into a shell.
	suggestion := strings.ReplaceAll(fmt.Sprintf("%.200s", guessPattern(images[0])), "'", `'\''`)
	return textfile.Printable(fmt.Sprintf(": choose among %s with a pattern, such as --match '%s'", strings.Join(shown, ", "), suggestion))
}
