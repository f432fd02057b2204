// Package cgroup moves a daemon out of the control group of whatever started it.
// systemd kills all that is left in a group when its timer, service or login ends.
package cgroup

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

// timeout bounds the wait for systemd.
const timeout = 3 * time.Second

// Leave has systemd move a process to a scope of its own, and returns once it is there.
// It does nothing in a mount unit, which lasts as long as its mount.
func Leave(ctx context.Context, description string, pid int) error {
	if groups, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid)); strings.Contains(string(groups), ".mount\n") {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	manager, err := systemd.NewConnection(func() (*dbus.Conn, error) { return dialManager(ctx) })
	if err != nil {
		return err
	}
	defer manager.Close()
	name, done := fmt.Sprintf("deltafs-%d.scope", pid), make(chan string, 1)
	properties := []systemd.Property{
		systemd.PropPids(uint32(pid)),
		systemd.PropDescription(description),
		{Name: "CollectMode", Value: dbus.MakeVariant("inactive-or-failed")},
		// At shutdown the mount must outlast the services that use it. Its unmounting ends the scope.
		{Name: "DefaultDependencies", Value: dbus.MakeVariant(false)},
	}
	// From systemd 253 on, a scope may be stopped when the OOM killer takes its server.
	// Earlier ones refuse the property.
	survive := systemd.Property{Name: "OOMPolicy", Value: dbus.MakeVariant("continue")}
	if _, err = manager.StartTransientUnitContext(ctx, name, "fail", append(properties, survive), done); err != nil {
		_, err = manager.StartTransientUnitContext(ctx, name, "fail", properties, done)
	}
	if err != nil {
		return fmt.Errorf("asking systemd for %s: %w", name, err)
	}
	select {
	case <-done:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// dialManager connects to the private socket of this user's systemd, which needs no bus daemon.
func dialManager(ctx context.Context) (*dbus.Conn, error) {
	path, uid := "/run/systemd/private", os.Geteuid()
	if uid != 0 {
		path = fmt.Sprintf("/run/user/%d/systemd/private", uid)
	}
	conn, err := dbus.Dial("unix:path="+path, dbus.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	return conn, conn.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(uid))})
}
