package units

import (
	"path"
	"strings"

	"github.com/coreos/go-systemd/v22/unit"
)

// systemd reads most x-systemd.* options only in fstab. In a unit, each is a setting.

// Option returns the values of the named option. One that has none gives "".
func (s Spec) Option(name string) (values []string) {
	for _, option := range s.Options {
		if key, value, _ := strings.Cut(option, "="); key == name {
			values = append(values, strings.Trim(value, `"`))
		}
	}
	return values
}

// timeSpan returns the last value of an option, or else the default.
func (s Spec) timeSpan(option, otherwise string) string {
	if values := s.Option(option); values != nil {
		return literal(values[len(values)-1])
	}
	return otherwise
}

// dependencies returns keys and values for the section [Unit].
func (s Spec) dependencies() (entries []string) {
	add := func(option string, spell func(string) string, keys ...string) {
		for _, value := range s.Option("x-systemd." + option) {
			for _, key := range keys {
				entries = append(entries, key, spell(value))
			}
		}
	}
	for _, needed := range s.Needs {
		entries = append(entries, "RequiresMountsFor", word(needed))
	}
	add("requires-mounts-for", word, "RequiresMountsFor")
	add("wants-mounts-for", word, "WantsMountsFor")
	add("requires", unitName, "Requires", "After")
	add("wants", unitName, "Wants", "After")
	add("after", unitName, "After")
	add("before", unitName, "Before")
	if s.Option("_netdev") != nil {
		entries = append(entries, "Wants", "network-online.target", "After", "network-online.target")
	}
	return entries
}

// installation returns keys and values for the section [Install].
func (s Spec) installation() (entries []string) {
	for _, name := range s.Option("x-systemd.wanted-by") {
		entries = append(entries, "WantedBy", unitName(name))
	}
	for _, name := range s.Option("x-systemd.required-by") {
		entries = append(entries, "RequiredBy", unitName(name))
	}
	if entries == nil {
		return []string{"WantedBy", "multi-user.target"}
	}
	return entries
}

// unitName takes a unit, a device or a mount point.
func unitName(text string) string {
	switch {
	case strings.HasPrefix(text, "/dev/"):
		return unit.UnitNamePathEscape(path.Clean(text)) + ".device"
	case path.IsAbs(text):
		return unit.UnitNamePathEscape(path.Clean(text)) + ".mount"
	}
	return literal(text)
}
