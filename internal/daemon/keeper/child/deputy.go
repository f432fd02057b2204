package child

import (
	"io"
	"os"
	"os/signal"
	"strconv"
	"syscall"
)

// Most of a mount's time goes into initialising libraries, once in each process. So a
// command that mounts initialises none. It delegates: its keeper-to-be, the deputy, carries
// out the command line with its output and working directory, and sends back the exit
// status. The deputy in turn starts the server before it initialises its own.

// argsVariable marks a deputy. It has the size of the arguments, which come through the
// link because they may hold credentials. Each ends in a zero byte.
const argsVariable = "DELTAFS_DELEGATED"

// Caller is the command that this process stands in for. It is nil unless this is a deputy.
var Caller *Command

// Command is a command that waits for its deputy.
type Command struct {
	Args []string
	// Dir is the mount point that ps shows, which was guessed from Args.
	Dir string

	link   *os.File
	server *Process
}

func init() {
	if size, err := strconv.Atoi(os.Getenv(argsVariable)); err == nil && RoleOf(os.Args) == Keeper {
		standIn(size)
	} else if dir := guessDir(os.Args); dir != "" {
		delegate(dir)
	}
}

// delegate returns only if no deputy could be started. The command then runs here, and
// reports the error if it meets that again.
func delegate(dir string) {
	var args []byte
	for _, arg := range os.Args {
		args = append(append(args, arg...), 0)
	}
	deputy := startOwn(Keeper, dir, argsVariable+"="+strconv.Itoa(len(args)))
	if deputy == nil {
		return
	}
	link := int(deputy.Link.Fd())
	_, _ = deputy.Link.Write(args) // If this fails, so does the read.
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		signal.Stop(signals) // A second one ends this process.
		_ = syscall.Shutdown(link, syscall.SHUT_WR)
	}()
	status := []byte{exitFailure}
	if IsHelper(os.Args[0]) {
		status[0] = mountExitFailure
	}
	if n, _ := deputy.Link.Read(status); n == 0 {
		_, _ = os.Stderr.WriteString("deltafs: the daemon ended before it answered\n")
	}
	os.Exit(int(status[0]))
}

// The exit statuses of a failed mount, by the command and by the helper.
const exitFailure, mountExitFailure = 1, 32

func standIn(size int) {
	c := &Command{Dir: os.Args[2]}
	c.server = startOwn(Server, c.Dir, "")
	syscall.CloseOnExec(LinkFD)
	_ = syscall.SetNonblock(LinkFD, true)
	c.link = os.NewFile(LinkFD, "link")
	args := make([]byte, size)
	if _, err := io.ReadFull(c.link, args); err != nil {
		os.Exit(exitFailure) // The command was killed.
	}
	start := 0
	for i, b := range args {
		if b == 0 {
			c.Args, start = append(c.Args, string(args[start:i])), i+1
		}
	}
	Settle()
	Caller = c
}

// startOwn starts this process's binary, and returns nil if that fails.
func startOwn(role Role, dir, delegation string) *Process {
	program, err := OpenProgram(OwnBinary)
	if err != nil {
		return nil
	}
	defer program.Close()
	p, _ := start(program, role, dir, delegation)
	return p
}

// Server hands over the server that was started ahead, or nil. It has had no message.
func (c *Command) Server() (p *Process) {
	p, c.server = c.server, nil
	return p
}

// AwaitHangUp returns once the command has been interrupted, or has ended.
func (c *Command) AwaitHangUp() { _, _ = c.link.Read(make([]byte, 1)) }

// Finish lets go of the command's output and working directory, and has it exit.
func (c *Command) Finish(status int) {
	if unused := c.Server(); unused != nil {
		unused.Discard()
	}
	_ = syscall.Chdir("/")
	// Standard input is /dev/null.
	_ = syscall.Dup3(syscall.Stdin, syscall.Stdout, 0)
	_ = syscall.Dup3(syscall.Stdin, syscall.Stderr, 0)
	_, _ = c.link.Write([]byte{byte(status)})
	_ = c.link.Close()
}
