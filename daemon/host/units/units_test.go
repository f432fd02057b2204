package units

import (
	"strings"
	"testing"
	"time"
)

func TestOptionsOfFstabBecomeSettings(t *testing.T) {
	s := Spec{Source: "/srv/mirror", Dir: "/mnt/tree", Options: []string{
		"_netdev", "x-systemd.requires=/srv/a b", "x-systemd.requires=vpn.service", "x-systemd.after=/dev/sda", "x-systemd.before=app.service",
		"x-systemd.requires-mounts-for=/50%", "x-systemd.mount-timeout=5min", "x-systemd.idle-timeout=30", "x-systemd.required-by=app.service",
	}}
	ordering := []string{
		`Requires=srv-a\x20b.mount`, `After=srv-a\x20b.mount`, "Requires=vpn.service", "After=dev-sda.device", "Before=app.service",
		"RequiresMountsFor=/50%%", "After=network-online.target", "RequiredBy=app.service",
	}
	for file, lines := range map[File][]string{
		s.Mount():                 append([]string{"TimeoutSec=5min"}, ordering...),
		s.Service("/bin/deltafs"): ordering,
		s.Automount(time.Minute):  {"TimeoutIdleSec=30", "RequiredBy=app.service"},
	} {
		for _, line := range lines {
			if !strings.Contains(file.Text, "\n"+line+"\n") || strings.Contains(file.Text, "multi-user") {
				t.Errorf("want %s, and no default target, in\n%s", line, file.Text)
			}
		}
	}
	// An automount point is made before the network is up, or ordering would be circular.
	if text := s.Automount(0).Text; strings.Contains(text, "After=") {
		t.Errorf("the automount unit waits:\n%s", text)
	}
}
