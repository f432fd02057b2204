package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/deltafs/deltafs/fetch"
	"github.com/deltafs/deltafs/internal/host/units"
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
	plan, flags := newMountPlan(cmd), cmd.Flags()
	flags.AddFlagSet(plan.flags)
	automount := flags.Bool("automount", false, "add an .automount unit, which mounts on first access")
	service := flags.Bool("service", false, "write a service, which is restarted if it fails")
	output := flags.String("output", "", "write the units into `DIR`")
	idle := duration(10 * time.Minute)
	flags.Var(&idle, "idle-timeout", "unmount an automount that is idle for this long; 0 never does")
	cmd.MarkFlagsMutuallyExclusive("automount", "service")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if flags.Changed("idle-timeout") && !*automount {
			return usageError("--idle-timeout needs --automount")
		}
		spec, err := plan.unitSpec(args)
		switch {
		case err != nil:
			return err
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
func (p *mountPlan) unitSpec(args []string) (spec units.Spec, err error) {
	if err := p.readOperands(args); err != nil {
		return spec, err
	}
	source := p.config.Source
	if p.config = p.config.WithAbsolutePaths(); source == fromReposConf {
		p.config.Source = source
	}
	if spec.Options, err = listOptions(p.flags); err != nil {
		return spec, err
	}
	spec.Source = p.config.Source
	if slices.ContainsFunc(append([]string{spec.Source}, p.config.Mirrors...), hasCredentials) {
		p.log.Warn("a URL has credentials, and systemd shows a unit's settings to every user")
	}
	c, err := p.resolve()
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

func hasCredentials(location string) bool {
	return strings.Contains(location, "://") && fetch.Redact(location) != location
}

// emitUnits prints files, or writes them into dir. The last is the one to enable.
func emitUnits(dir string, files ...units.File) error {
	for _, file := range files {
		if dir == "" {
			fmt.Printf("# %s\n%s\n", file.Name, file.Text)
			continue
		}
		path := strings.TrimRight(dir, "/") + "/" + file.Name // Join would resolve ".." as text.
		if err := os.WriteFile(path, []byte(file.Text), 0o644); err != nil {
			return err
		}
		say("%s", path)
	}
	if dir != "" {
		terminal.logger().Info(fmt.Sprintf("next: systemctl daemon-reload && systemctl enable --now '%s'", files[len(files)-1].Name))
	}
	return nil
}
