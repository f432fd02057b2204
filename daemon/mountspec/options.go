package mountspec

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

// Options are the values that each flag of a mount was given, in order. Paths are absolute.
type Options map[string][]string

// generic is the key of the values for [Spec.Generic]. No flag has that name.
const generic = "-"

// The options of mount(8) and FUSE that are no flags. Those that are ignored concern
// mount(8) alone, or ask for what always or never holds: every mount is ro, nosuid and
// nodev, and checks permissions.
var (
	ignoredOptions = strings.Fields(`
		defaults ro rw auto noauto nofail comment user nouser users nousers owner noowner group nogroup helper uhelper
		suid nosuid dev nodev sync async dirsync silent loud mand nomand iversion noiversion seclabel
		atime noatime diratime nodiratime relatime norelatime strictatime nostrictatime lazytime nolazytime
		default_permissions`)
	genericOptions = strings.Fields(`
		_netdev symfollow nosymfollow context fscontext defcontext rootcontext
		shared rshared private rprivate slave rslave unbindable runbindable`)
)

// offsetOption is --offset in a list. mount(8) keeps offset= for a loop device.
const offsetOption = "image-offset"

// Flags returns the flags of a mount, which check their values and add them to o.
func (o Options) Flags() *pflag.FlagSet {
	flags := new(Spec).flags()
	flags.VisitAll(func(flag *pflag.Flag) {
		flagvalue.Intercept(flag, func(next pflag.Value, text string) error {
			if flagvalue.IsPath(flag) {
				text = absolute(text)
			}
			o[flag.Name] = append(o[flag.Name], text)
			return next.Set(text)
		})
		flagvalue.Guard(flag)
	})
	return flags
}

// optionName matches what a message may quote. Anything else may be part of a password.
var optionName = regexp.MustCompile(`^[A-Za-z_][\w.-]*$`)

const maxOptionName = 31

// Parse adds the options of a list such as "lazy,cache=/x". A sloppy list may have unknown ones.
func (o Options) Parse(list string, sloppy bool) error {
	flags := o.Flags()
	for _, option := range Split(list) {
		if option == "exec" {
			option = "noexec=false"
		}
		name, value, hasValue := strings.Cut(option, "=")
		if len(value) >= 2 && value[0] == '"' {
			value = strings.TrimSuffix(value[1:], `"`)
		}
		flag := flags.Lookup(strings.ReplaceAll(name, "_", "-"))
		if name == offsetOption {
			flag = flags.Lookup("offset")
		}
		switch {
		case strings.Count(option, `"`)%2 != 0:
			return usage("a double quote in the options is not closed")
		case slices.Contains(genericOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
			o[generic] = append(o[generic], option)
			continue
		case flag == nil && (sloppy || slices.Contains(ignoredOptions, name)):
			continue
		case flag == nil && (len(name) > maxOptionName || !optionName.MatchString(name)):
			return usage("the options hold text that is no option; double quotes protect a comma in a value")
		case flag == nil:
			return usage("unknown option %q", name)
		case !hasValue && flag.NoOptDefVal == "":
			return usage("the option %s needs a value", name)
		case !hasValue:
			value = flag.NoOptDefVal
		}
		if err := flag.Value.Set(value); err != nil {
			return usage("the option %s: %v", name, err)
		}
	}
	return nil
}

// Split returns the options of a list. Double quotes protect commas.
func Split(list string) (options []string) {
	quoted := false
	for _, option := range strings.FieldsFunc(list, func(r rune) bool {
		quoted = quoted != (r == '"')
		return (r == ',' || r == '\n') && !quoted
	}) {
		if option = strings.TrimSpace(option); option != "" {
			options = append(options, option)
		}
	}
	return options
}

// List returns o as [Options.Parse] reads it.
func (o Options) List() (options []string, err error) {
	new(Spec).flags().VisitAll(func(flag *pflag.Flag) {
		for _, value := range o[flag.Name] {
			switch {
			case strings.Contains(value, `"`):
				err = usage("a list of options cannot hold the double quote in --%s", flag.Name)
			case flag.Name == "offset":
				options = append(options, offsetOption+"="+strings.NewReplacer(" ", "", ",", "").Replace(value))
			case value == flag.NoOptDefVal:
				options = append(options, flag.Name)
			case strings.ContainsAny(value, ", "):
				options = append(options, flag.Name+`="`+value+`"`)
			default:
				options = append(options, flag.Name+"="+value)
			}
		}
	})
	return append(options, o[generic]...), err
}

// over returns o with those options of lower that it lacks. Either option about
// signatures overrides both.
func (o Options) over(lower Options) Options {
	merged := Options{}
	maps.Copy(merged, lower)
	if o["keyring"] != nil || o["no-verify"] != nil && !slices.Contains(o["no-verify"], "false") {
		delete(merged, "keyring")
		delete(merged, "no-verify")
	}
	maps.Copy(merged, o)
	merged[generic] = slices.Concat(lower[generic], o[generic])
	return merged
}

// spec returns the defaults, changed by o, and the paths among them.
func (o Options) spec() (s Spec, paths []string, err error) {
	flags := s.flags()
	for name, values := range o {
		if name == generic {
			s.Generic = values
			continue
		}
		for _, value := range values {
			err = errors.Join(err, flags.Set(name, value))
		}
		if err == nil && flagvalue.IsPath(flags.Lookup(name)) {
			paths = append(paths, values...)
		}
	}
	return s, paths, err
}
