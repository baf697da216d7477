//go:build docker

package testnet_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/storna/storna/internal/plumbing/latest"
	"github.com/storna/storna/internal/plumbing/must"
)

// imageScript gathers this machine's systemd and a few tools in the current
// folder. It takes no unit that would set up devices, modules or sysctls.
const imageScript = `
mkdir -p usr/bin usr/sbin usr/lib usr/lib64 etc/systemd/system var/lib var/tmp var/log tmp run home root mnt
chmod 1777 tmp var/tmp
for dir in bin sbin lib lib64; do ln -s usr/$dir $dir; done
programs="/lib/systemd/systemd /lib/systemd/systemd-journald $(ls /lib/systemd/systemd-executor 2>/dev/null || true)"
for tool in sh systemctl journalctl mount umount ip setpriv mkdir chown ln rm mv cat sleep; do
	programs="$programs $(command -v $tool)"
done
for file in $programs $(ldd $programs | grep -o '/[^ ]* (' | tr -d ' (' | sort -u) /etc/os-release \
	/lib/systemd/system/*.target /lib/systemd/system/systemd-journald.service /lib/systemd/system/systemd-journald.socket; do
	mkdir -p ".$(dirname "$file")"
	[ -e ".$file" ] || cp -L "$file" ".$file"
done
printf 'root:x:0:0::/root:/bin/sh\nstornad:x:900:900::/var/lib/stornad:/bin/sh\n' >etc/passwd
printf 'root:x:0:\nstornad:x:900:\n' >etc/group
printf '[Journal]\nReadKMsg=no\nAudit=\n' >etc/systemd/journald.conf
# Without this file it is a first boot, which enables every unit.
: >etc/machine-id
# A limit that any second start would hit.
printf '[Manager]\nDefaultStartLimitIntervalSec=1h\nDefaultStartLimitBurst=1\n' >etc/systemd/system.conf
`

// bootScript gives systemd the container's own cgroup as its root, once the test has seen that it has one.
const bootScript = `
until [ -e /run/go ]; do sleep 0.1; done
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount --make-rshared /
exec /lib/systemd/systemd --unit=multi-user.target
`

// A machine is a container that runs systemd, with stornad and its unit installed. It has
// no network and none of the host's devices or folders, and /sys and /proc/sys are read-only.
type machine struct {
	t  *testing.T
	id string
}

func onHost(t *testing.T, dir string, line ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, line[0], line[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", line, err, out)
	}
	return strings.TrimSpace(string(out))
}

func buildSystemdImage(t *testing.T) string {
	root, image := t.TempDir(), fmt.Sprint("stornad-systemd-test-", os.Getpid())
	onHost(t, root, "sh", "-ec", "umask 022; chmod 755 ."+imageScript)
	onHost(t, ".", "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-o", filepath.Join(root, "usr/bin/stornad"), "../cmd/stornad")
	onHost(t, ".", "cp", "kit/stornad.service", filepath.Join(root, "etc/systemd/system"))
	onHost(t, root, "sh", "-ec", "tar -c . | docker import - "+image)
	t.Cleanup(func() { onHost(t, ".", "docker", "image", "rm", "--force", image) })
	return image
}

func boot(t *testing.T, image string) machine {
	// systemd needs SYS_ADMIN and SYS_PTRACE to build a unit's sandbox, and the test NET_ADMIN to add an address.
	m := machine{t, onHost(t, ".", "docker", "run", "--detach", "--network=none", "--cgroupns=private", "--tmpfs=/run", "--env=container=docker",
		"--cap-add=SYS_ADMIN", "--cap-add=SYS_PTRACE", "--cap-add=NET_ADMIN", image, "/bin/sh", "-ec", bootScript)}
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := m.try("journalctl --no-pager --output=cat --lines=20")
			t.Log(journal)
		}
		onHost(t, ".", "docker", "rm", "--force", m.id)
	})
	pid := onHost(t, ".", "docker", "inspect", "--format={{.State.Pid}}", m.id)
	if cgroups := must.Get(os.ReadFile("/proc/" + pid + "/cgroup")); !regexp.MustCompile(`(?m)^0::/.*` + m.id).Match(cgroups) {
		t.Fatalf("the container has no cgroup2 subtree of its own, so its systemd must not start:\n%s", cgroups)
	}
	m.run(": >/run/go")
	m.await("systemctl start multi-user.target systemd-journald")
	m.run(`[ "$(systemctl is-enabled stornad)" = disabled ]`)
	return m
}

func (m machine) try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, "docker", "exec", m.id, "sh", "-ec", script).CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

func (m machine) run(script string) string {
	m.t.Helper()
	return onHost(m.t, ".", "docker", "exec", m.id, "sh", "-ec", script)
}

// await runs a script until it succeeds.
func (m machine) await(script string) string {
	m.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; latest.Sleep(m.t.Context(), 300*time.Millisecond) {
		out, err := m.try(script)
		if err == nil {
			return out
		}
		if time.Now().After(deadline) {
			m.t.Fatalf("gave up waiting for %s\n%s", script, out)
		}
	}
}
