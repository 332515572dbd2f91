package netlab

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/crypto/ssh"
)

// FRRUser is who may log in to a router, and the user of its SNMP version 3.
const FRRUser = "root"

// An SSHKey is a key pair, as the text of its two files.
type SSHKey struct{ Private, Public string }

// NewSSHKey draws a key.
func NewSSHKey() SSHKey {
	public, private, _ := ed25519.GenerateKey(nil) // none of these fails for Ed25519
	block, _ := ssh.MarshalPrivateKey(private, "")
	key, _ := ssh.NewPublicKey(public)
	return SSHKey{string(pem.EncodeToMemory(block)), strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))}
}

// FRRSecrets let a controller into a router.
type FRRSecrets struct {
	Host, User SSHKey
	// SNMP is both the community and the password.
	SNMP string
}

// NewFRRSecrets draws them.
func NewFRRSecrets() FRRSecrets { return FRRSecrets{NewSSHKey(), NewSSHKey(), rand.Text()} }

// HaveFRR says what is missing, if FRRCommand cannot run.
func HaveFRR() error {
	for _, program := range []string{"/usr/lib/frr/zebra", "/usr/sbin/sshd", "/usr/sbin/snmpd"} {
		if _, err := os.Stat(program); err != nil {
			return fmt.Errorf("a router needs the packages frr, openssh-server and snmpd: %w", err)
		}
	}
	return nil
}

// HaveMPLS loads the kernel's MPLS routing, or says that there is none.
func HaveMPLS() error {
	const settings = "/proc/sys/net/mpls"
	if _, err := os.Stat(settings); err == nil {
		return nil
	}
	_ = exec.Command("modprobe", "mpls_router").Run() // the outcome shows below
	if _, err := os.Stat(settings); err != nil {
		return errors.New("this kernel has no MPLS routing (the module mpls_router), which FRR needs to switch labels")
	}
	return nil
}

// The daemons get files of their own at their usual paths, and a root whose account is not locked.
const frrScript = `set -e
mount --bind "$0" /etc/frr
mount --bind /etc/frr/shadow /etc/shadow
mount -t tmpfs run /run
mount -t tmpfs tmp /var/tmp
install -d -o frr -g frr /etc/frr/run /run/frr
mkdir -m 755 /run/sshd
mount --bind /etc/frr/run /run/frr
MIBS= SNMP_PERSISTENT_DIR=/run/snmp /usr/sbin/snmpd -f -LE 4 -C -c /etc/frr/snmpd.conf -I -smux &
/usr/lib/frr/zebra -d -P 0
/usr/lib/frr/ospfd -d -P 0
exec /usr/sbin/sshd -D -e -f /etc/frr/sshd.conf`

// FRRCommand writes a router's files to dir, and returns the command that runs it, for Namespace.Start. The router has
// OSPF on the given interfaces, and SSH and SNMP on its loopback address. All its daemons end with the command.
// Their sockets are in dir/run.
func FRRCommand(dir string, secrets FRRSecrets, ospf []string) (*exec.Cmd, error) {
	var ospfd strings.Builder
	for _, name := range ospf {
		fmt.Fprintf(&ospfd, "interface %s\n ip ospf area 0\n ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 10\n", name)
	}
	err := os.MkdirAll(dir, 0o755)
	for name, content := range map[string]string{"zebra.conf": "", "vtysh.conf": "", "ospfd.conf": ospfd.String() + "router ospf\n"} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644), os.Chmod(filepath.Join(dir, name), 0o644))
	}
	for name, content := range map[string]string{
		"host_key": secrets.Host.Private, "authorized_keys": "restrict " + secrets.User.Public, "shadow": FRRUser + ":*:::::::\n",
		"sshd.conf": "ListenAddress 127.0.0.1\nHostKey /etc/frr/host_key\nAuthorizedKeysFile /etc/frr/authorized_keys\n" +
			"AuthenticationMethods publickey\nStrictModes no\nPidFile none\n",
		"snmpd.conf": fmt.Sprintf("agentaddress udp:127.0.0.1:161\nrocommunity %[2]s\ncreateUser %[1]s SHA-256 %[2]s AES\nrouser %[1]s priv\n", FRRUser, secrets.SNMP),
	} {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	cmd := exec.Command("/bin/sh", "-c", frrScript, dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Setsid: true}
	return cmd, errors.Join(err, os.Chmod(dir, 0o755)) // whatever the umask: the daemons are not root
}
