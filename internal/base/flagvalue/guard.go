package flagvalue

import (
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/internal/base/abspath"
)

// Intercept has set take each value of flag, in place of next.
func Intercept(flag *pflag.Flag, set func(next pflag.Value, text string) error) {
	if flag.DefValue == "[]" { // The help leaves that out only for pflag's own types.
		flag.DefValue = ""
	}
	flag.Value = &intercepted{flag.Value, set}
}

type intercepted struct {
	pflag.Value
	set func(pflag.Value, string) error
}

func (v *intercepted) Set(text string) error { return v.set(v.Value, text) }

// IsPath reports whether flag's value may be a path, by the word that stands for it in the help.
func IsPath(flag *pflag.Flag) bool {
	placeholder, _ := pflag.UnquoteUsage(flag)
	return slices.Contains([]string{"FILE", "DIR", "KEY", "OLD", "URL"}, placeholder)
}

const secretAnnotation = "secret"

// MarkSecret says that the named flags give files that each hold a secret.
func MarkSecret(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		flags.Lookup(name).Annotations = map[string][]string{secretAnnotation: nil}
	}
}

// Guard makes flag refuse an empty value, which is what an unset variable gives, and a
// secret in place of a file's name. It resolves ".." in a path as the kernel does. No
// message may quote a value that a guard has refused.
func Guard(flag *pflag.Flag) {
	Intercept(flag, func(next pflag.Value, text string) error {
		_, secret := flag.Annotations[secretAnnotation]
		placeholder, _ := pflag.UnquoteUsage(flag)
		isURL := strings.Contains(text, "://")
		switch {
		case strings.TrimSpace(text) == "":
			return errors.New("the value is empty")
		case IsPrivateKey(text):
			return ErrPrivateKey
		case !IsPath(flag) || isURL && placeholder == "URL":
			return next.Set(text)
		case isURL && (placeholder == "FILE" || placeholder == "DIR"):
			return errors.New("it takes a path, and not a URL")
		case (secret || len(text) > maxKeyName || strings.Contains(text, "\n")) && !startsInADirectory(text):
			return errors.New("no file has that name; give a file's name, and not its content")
		}
		return next.Set(abspath.WithoutDetours(text))
	})
}

// ErrPrivateKey is the error for an argument of which [IsPrivateKey] holds.
var ErrPrivateKey = errors.New("the text of a private key was given; give the name of its file")

// IsPrivateKey reports whether text holds an armored OpenPGP key or one in PEM.
func IsPrivateKey(text string) bool { return privateKey.MatchString(text) }

var privateKey = regexp.MustCompile(`-----BEGIN [A-Z ]*PRIVATE KEY[A-Z ]*-----(?s:.*)-----END`)

// maxKeyName is more than the name of a key in gpg takes, and less than any encoded key.
const maxKeyName = 200

// startsInADirectory tells a path, whose file may be yet to come, from other text.
func startsInADirectory(text string) bool {
	rest := strings.TrimLeft(text, "/")
	_, below, _ := strings.Cut(rest, "/")
	_, err := os.Lstat(strings.TrimSuffix(text, below))
	return err == nil
}
