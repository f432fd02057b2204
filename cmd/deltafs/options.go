package main

import (
	"maps"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// genericOptions are those of mount(8) and FUSE that concern others, or ask for what
// always or never holds: every mount is ro, nosuid, nodev and checks permissions.
var genericOptions = strings.Fields(`
	defaults ro rw auto noauto nofail _netdev comment user nouser users owner group
	suid nosuid dev nodev sync async dirsync silent loud mand nomand iversion noiversion
	atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime lazytime nolazytime
	default_permissions`)

func isGeneric(name string) bool {
	return slices.Contains(genericOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-")
}

// setOptions sets flags from a list such as "lazy,cache=/x", but none that is in
// keep. Double quotes protect commas. A sloppy list may have unknown options.
func setOptions(flags *pflag.FlagSet, list string, keep map[string]bool, sloppy bool) error {
	for _, option := range splitOptions(list) {
		if option == "exec" {
			option = "noexec=false"
		}
		name, value, hasValue := strings.Cut(option, "=")
		flag := flags.Lookup(strings.ReplaceAll(name, "_", "-"))
		switch {
		case flag == nil && (sloppy || isGeneric(name)), flag != nil && keep[flag.Name]:
			continue
		case flag == nil:
			return usageError("unknown option %q", name)
		case !hasValue && flag.NoOptDefVal == "":
			return usageError("the option %s needs a value", name)
		case !hasValue:
			value = flag.NoOptDefVal
		}
		if err := flags.Set(flag.Name, value); err != nil {
			return usageError("%v", err)
		}
	}
	return nil
}

// givenFlags returns the flags that are set, and so override a configuration file.
// Either flag about signatures overrides both.
func givenFlags(flags *pflag.FlagSet) map[string]bool {
	given := map[string]bool{}
	flags.VisitAll(func(flag *pflag.Flag) { given[flag.Name] = flag.Changed })
	if given["keyring"] || given["no-verify"] {
		maps.Copy(given, map[string]bool{"keyring": true, "no-verify": true})
	}
	return given
}

func splitOptions(list string) []string {
	quoted := false
	options := strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return (r == ',' || r == '\n') && !quoted
	})
	for i, option := range options {
		option = strings.TrimSpace(option)
		if name, value, ok := strings.Cut(option, `="`); ok && strings.HasSuffix(value, `"`) && !strings.Contains(name, "=") {
			option = name + "=" + strings.TrimSuffix(value, `"`)
		}
		options[i] = option
	}
	return slices.DeleteFunc(options, func(option string) bool { return option == "" })
}

// listOptions returns the flags that are set, as [setOptions] reads them.
func listOptions(flags *pflag.FlagSet) (options []string, err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		if !flag.Changed {
			return
		}
		values := []string{flag.Value.String()}
		if slice, ok := flag.Value.(pflag.SliceValue); ok {
			values = slice.GetSlice()
		}
		for _, value := range values {
			switch {
			case strings.Contains(value, `"`):
				err = usageError("a list of options cannot hold the double quote in --%s", flag.Name)
			case value != "" && value == flag.NoOptDefVal:
				options = append(options, flag.Name)
			case strings.ContainsAny(value, ", "):
				options = append(options, flag.Name+`="`+value+`"`)
			default:
				options = append(options, flag.Name+"="+value)
			}
		}
	})
	return options, err
}
