package main

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/daemon/host/units"
	"github.com/deltafs/deltafs/internal/base/flagvalue"
)

func unitsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "units [SOURCE] DIR",
		Short: "Write systemd units for a mount",
		Long: `Print the systemd units that mount what deltafs mount would, given the same operands and flags.
That is a .mount unit, unless --automount or --service asks for another kind.`,
		Example: "  deltafs units /var/db/repos/gentoo --automount --output /etc/systemd/system",
		Args:    cobra.RangeArgs(1, 2),
	}
	given, flags := newMountArgs(cmd), cmd.Flags()
	flags.AddFlagSet(given.options.Flags())
	automount := flags.Bool("automount", false, "add an .automount unit, which mounts on first access")
	service := flags.Bool("service", false, "write a service, which is restarted if it fails")
	output := flags.String("output", "", "write the units into `DIR`")
	idle := flagvalue.Duration(10 * time.Minute)
	flags.Var(&idle, "idle-timeout", "unmount an automount that is idle for this long; 0 never does")
	cmd.MarkFlagsMutuallyExclusive("automount", "service")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		spec, err := given.unitSpec(args)
		*automount = *automount || !*service && spec.Option("x-systemd.automount") != nil
		if flags.Changed("idle-timeout") { // It overrides fstab's.
			spec.Options = slices.DeleteFunc(spec.Options, func(o string) bool { return strings.HasPrefix(o, "x-systemd.idle-timeout=") })
		}
		switch {
		case err != nil:
			return err
		case flags.Changed("idle-timeout") && !*automount:
			return usageError("--idle-timeout needs --automount")
		case *automount:
			return emitUnits(*output, spec.Mount(), spec.Automount(time.Duration(idle)))
		case !*service:
			return emitUnits(*output, spec.Mount())
		}
		program, err := os.Executable()
		if err != nil {
			return err
		}
		return emitUnits(*output, spec.Service(program))
	}
	return cmd
}

// unitSpec leaves what Portage has to say to the time of mounting, so that the units
// follow its configuration.
func (a *mountArgs) unitSpec(args []string) (spec units.Spec, err error) {
	recipe, err := a.recipe(args)
	if err == nil {
		recipe, err = a.host.WithFstabLine(recipe)
	}
	if err == nil {
		spec.Options, err = recipe.Flags.List()
	}
	if err != nil {
		return spec, err
	}
	spec.Source = recipe.Source
	if slices.ContainsFunc(append([]string{spec.Source}, recipe.Flags["mirror"]...), hasCredentials) {
		return spec, usageError("every user can read a unit, and a URL has a user or a query that may be a secret; give --password-file or --token-file instead")
	}
	c, err := a.host.Resolve(recipe)
	if err != nil {
		return spec, err
	}
	spec.Dir = c.Dir
	for _, path := range []string{strings.TrimPrefix(c.Source, "file://"), c.Cache, c.Keyring} {
		if filepath.IsAbs(path) {
			spec.Needs = append(spec.Needs, path)
		}
	}
	return spec, spec.Check()
}

// publicParameters are those of mirror lists and buckets. Any other may be a token.
var publicParameters = strings.Fields("repo release arch country protocol infra content profile")

func hasCredentials(location string) bool {
	u, err := url.Parse(location)
	if !strings.Contains(location, "://") || err != nil {
		return strings.Contains(location, "://")
	}
	query, err := url.ParseQuery(u.RawQuery)
	for _, name := range publicParameters {
		query.Del(name)
	}
	_, password := u.User.Password()
	return err != nil || len(query) > 0 || password || u.User != nil && u.Scheme != "ssh"
}

// emitUnits prints files, or writes them into dir. The last is the one to enable.
func emitUnits(dir string, files ...units.File) error {
	if dir == "" {
		for _, file := range files {
			fmt.Printf("# %s\n%s\n", file.Name, file.Text)
		}
		return nil
	}
	paths, err := units.Write(dir, files...)
	if err != nil {
		return err
	}
	for _, path := range paths {
		say("%s", path)
	}
	terminal.logger().Info(fmt.Sprintf("next: systemctl daemon-reload && systemctl enable --now '%s'", files[len(files)-1].Name))
	return nil
}
