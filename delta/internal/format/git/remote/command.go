package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/deltafs/deltafs/fetch"
)

// exitGrace is how long a program gets to end by itself, once its input is closed.
const exitGrace = time.Second

// dialCommand runs git-upload-pack, here or through ssh.
func dialCommand(ctx context.Context, mirror *fetch.Client) (answer, sender, error) {
	name, cmd, err := commandFor(mirror)
	var p *process
	if err == nil {
		cmd.Env = append(cmd.Environ(), "GIT_PROTOCOL="+version2)
		p, err = startProcess(name, cmd)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", mirror, err)
	}
	return overStream(p.input, mirror.Watch(ctx, p))
}

func commandFor(mirror *fetch.Client) (name string, _ *exec.Cmd, _ error) {
	if target, ok := mirror.Endpoint(); ok {
		return "ssh", sshCommand(target), nil
	}
	dir := mirror.String()
	exists := func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return err == nil
	}
	if bare := exists("HEAD") && exists("objects") && exists("refs"); !bare && !exists(".git") {
		return "", nil, ErrNoRepository
	}
	// upload-pack takes no command from the repository's settings, so its owner need not be trusted.
	cmd := shellCommand("exec git", "-c", "safe.directory=*", "upload-pack", dir)
	// In one of git's hooks, such variables would point at another repository.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "GIT_") && !strings.HasPrefix(variable, "GIT_EXEC_PATH=")
	})
	cmd.Env = append(cmd.Env, "GIT_NO_LAZY_FETCH=1")
	return "git", cmd, nil
}

// sshCommand chooses the program as git does.
func sshCommand(target fetch.Endpoint) *exec.Cmd {
	args := []string{"-o", "SendEnv=GIT_PROTOCOL"}
	if target.Port != "" {
		args = append(args, "-p", target.Port)
	}
	quote := strings.NewReplacer("'", `'\''`, "!", `'\!'`)
	args = append(args, strings.TrimPrefix(target.User+"@"+target.Host, "@"), fmt.Sprintf("%s '%s'", service, quote.Replace(target.Path)))
	return shellCommand(cmp.Or(os.Getenv("GIT_SSH_COMMAND"), `exec "${GIT_SSH:-ssh}"`), args...)
}

// shellCommand adds arguments to a line of shell. The shell also finds programs when there is
// no PATH, as under mount(8).
func shellCommand(line string, args ...string) *exec.Cmd {
	return exec.Command("/bin/sh", append([]string{"-c", line + ` "$@"`, "sh"}, args...)...)
}

// process is a running program, whose output ends in an error if the program fails.
type process struct {
	input  io.WriteCloser
	output io.ReadCloser
	// stop ends the program, and returns its failure.
	stop func() error
}

// programError is the failure of ssh or git, in its own words.
type programError struct{ name, said string }

func (e *programError) Error() string { return e.name + " failed: " + e.said }

// Unwrap allows another try, since the connection may have broken.
func (e *programError) Unwrap() error { return ErrBroken }

func startProcess(name string, cmd *exec.Cmd) (*process, error) {
	var said lastWords
	cmd.Stderr, cmd.WaitDelay = &said, exitGrace
	input, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	if err := errors.Join(inputErr, outputErr); err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return &process{input, output, sync.OnceValue(func() error {
		_, _ = input.Close(), output.Close()
		defer time.AfterFunc(exitGrace, func() { _ = cmd.Process.Kill() }).Stop()
		if err := cmd.Wait(); err != nil {
			return &programError{name, cmp.Or(oneLine(said), err.Error())}
		}
		return nil
	})}, nil
}

func (p *process) Read(b []byte) (int, error) {
	n, err := p.output.Read(b)
	if errors.Is(err, io.EOF) {
		err = cmp.Or(p.stop(), err)
	}
	return n, err
}

func (p *process) Close() error {
	_ = p.stop() // A program that is cut off complains.
	return nil
}

// lastWords keeps the end of what is written to it.
type lastWords []byte

func (w *lastWords) Write(p []byte) (int, error) {
	*w = append(*w, p...)
	*w = (*w)[max(len(*w)-maxMessage, 0):]
	return len(p), nil
}
