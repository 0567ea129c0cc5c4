package testbed

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
)

// patience is how long a program may take to start or stop, even on a busy or emulated machine.
const patience = 3 * time.Minute

// Process is a program that runs in a namespace, in a process group of its own.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}

	mu  sync.Mutex
	log bytes.Buffer
}

// Launch starts a program and collects what it prints.
func (n *Namespace) Launch(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = p, p, time.Second
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Setpgid = true
	if err := n.Start(cmd); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // Wait below gives the exit code
		close(p.exited)
	}()
	return p, nil
}

func (p *Process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.log.Len() > 1<<20 {
		p.log.Next(1 << 19)
	}
	return p.log.Write(b)
}

// Log returns up to the last megabyte that the program has printed.
func (p *Process) Log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Await returns once the program has printed text.
func (p *Process) Await(text string) error {
	for deadline, over := time.Now().Add(patience), false; !strings.Contains(p.Log(), text); {
		if over {
			return fmt.Errorf("%s did not print %q, but:\n%s", p.cmd.Path, text, p.Log())
		}
		select {
		case <-p.exited:
			over = true
		case <-time.After(5 * time.Millisecond):
			over = time.Now().After(deadline)
		}
	}
	return nil
}

// Signal sends a signal to the program's group, if it is still running.
func (p *Process) Signal(s syscall.Signal) {
	select {
	case <-p.exited:
	default:
		_ = syscall.Kill(-p.PID(), s) // it has just exited
	}
}

// Wait returns the exit code. It kills a program that takes too long.
func (p *Process) Wait() int {
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.Kill()
	}
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the program.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}
