// Package cgroup moves a daemon out of the control group of whatever started it.
// systemd kills all that is left in a group when its timer, service or login ends.
package cgroup

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

// timeout bounds the wait for systemd.
const timeout = 3 * time.Second

// Leave has systemd move processes to a scope named after the first, and returns once
// they are there. It does nothing without systemd, or in a mount unit, which
// lasts as long as its mount.
func Leave(ctx context.Context, description string, pids ...int) error {
	bus := managerAddress()
	if bus == "" || strings.Contains(groupsOf(pids[0]), ".mount\n") {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	name := fmt.Sprintf("deltafs-%d.scope", pids[0])
	if err := startScope(ctx, bus, name, pids, description); err != nil {
		return fmt.Errorf("asking systemd for %s: %w", name, err)
	}
	for slices.ContainsFunc(pids, func(pid int) bool { return !strings.Contains(groupsOf(pid), name) }) {
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w", name, ctx.Err())
		case <-time.After(2 * time.Millisecond):
		}
	}
	return nil
}

func groupsOf(pid int) string {
	groups, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	return string(groups)
}

// managerAddress returns the private socket of this user's systemd, which needs no bus
// daemon. It is empty when there is none.
func managerAddress() string {
	path := "/run/systemd/private"
	if uid := os.Geteuid(); uid != 0 {
		path = fmt.Sprintf("/run/user/%d/systemd/private", uid)
	}
	if _, err := os.Stat(path); err != nil {
		return ""
	}
	return "unix:path=" + path
}

type property struct {
	Name  string
	Value dbus.Variant
}

func startScope(ctx context.Context, bus, name string, pids []int, description string) error {
	conn, err := dbus.Dial(bus, dbus.WithContext(ctx))
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(os.Geteuid()))}); err != nil {
		return err
	}
	var members []uint32
	for _, pid := range pids {
		members = append(members, uint32(pid))
	}
	properties := []property{
		{"PIDs", dbus.MakeVariant(members)},
		{"Description", dbus.MakeVariant(description)},
		{"CollectMode", dbus.MakeVariant("inactive-or-failed")},
		// At shutdown the mount must outlast the services that use it. Its unmounting ends the scope.
		{"DefaultDependencies", dbus.MakeVariant(false)},
	}
	start := func(properties []property) error {
		var auxiliary []struct {
			Name       string
			Properties []property
		}
		return conn.Object("org.freedesktop.systemd1", "/org/freedesktop/systemd1").
			CallWithContext(ctx, "org.freedesktop.systemd1.Manager.StartTransientUnit", 0, name, "fail", properties, auxiliary).Err
	}
	// From systemd 253 on, a scope may be stopped when the OOM killer takes its server.
	// Earlier ones refuse the property.
	if start(append(properties, property{"OOMPolicy", dbus.MakeVariant("continue")})) == nil {
		return nil
	}
	return start(properties)
}
