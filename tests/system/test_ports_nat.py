"""OpenSSH, rsync, curl and Ansible through exposed ports, between two symmetric NATs."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from harness import BIN, ROOT, wait_for
from lab import TOOLS
from test_nat import SYMMETRIC, path, start_pair, start_super_peers
from test_ports import Serving

# In a user namespace sshd can serve only the user that it runs as, and that one needs an entry.
AS_USER = 'mount --bind passwd /etc/passwd && exec unshare --map-user=1000 --map-group=1000 "$@"'


class Hosts:
    """`right` runs sshd and a web server on its loopback, and exposes both to `left`."""

    def __init__(self, lab):
        self.lab = lab
        self.folder = lab.network.directory
        self.supers = start_super_peers(lab)
        self.left, self.right = start_pair(lab, SYMMETRIC)
        self.start_sshd()
        self.at(self.right, sys.executable, "-m", "http.server", "--bind", "127.0.0.1", "8000",
                stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        wait_for(lambda: all(f"127.0.0.1:{port}" in self.right.site.run("ss", "-tln") for port in (2222, 8000)))
        self.exposers = {service: Serving(InSite(self.right), "expose", service, port, "--allow", "left")
                         for service, port in [("ssh", 2222), ("web", 8000)]}
        (self.folder / "ssh_config").write_text(
            f"ProxyCommand {BIN}/chordctl --socket {self.left.socket} connect %h ssh\nUser lab\nBatchMode yes\n"
            f"IdentityFile {self.folder}/user\nUserKnownHostsFile {self.folder}/known\n")
        self.ssh = ["ssh", "-F", str(self.folder / "ssh_config")]

    def start_sshd(self):
        for name in ("host", "user"):
            subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / name], check=True)
        (self.folder / "known").write_text("right " + (self.folder / "host.pub").read_text())
        (self.folder / "passwd").write_text(f"lab:*:1000:1000::{self.folder}:/bin/sh\n")
        (self.folder / "sshd_config").write_text(
            f"ListenAddress 127.0.0.1:2222\nHostKey {self.folder}/host\nAuthorizedKeysFile {self.folder}/user.pub\n"
            "StrictModes no\nPidFile none\nSubsystem sftp internal-sftp\n")
        sshd = subprocess.run([ROOT / "scripts/find-sshd"], stdout=subprocess.PIPE, text=True, check=True).stdout
        # A later sshd has helpers, which it would not find where it has only been unpacked.
        helpers = {"SshdSessionPath": "sshd-session", "SshdAuthPath": "sshd-auth"}
        paths = {option: Path(sshd).parents[1] / "lib/openssh" / name for option, name in helpers.items()}
        self.at(self.right, "unshare", "--mount", "sh", "-c", AS_USER, "-", sshd.strip(), "-D", "-e", "-f",
                self.folder / "sshd_config", *(f"-o{option}={path}" for option, path in paths.items() if path.exists()))

    def at(self, daemon, *command, **options):
        return self.lab.network.spawn([*daemon.site.enter, *command], cwd=self.folder, env=TOOLS, **options)


class InSite:
    """A daemon whose commands run in its network namespace."""

    def __init__(self, daemon):
        self.daemon = daemon
        self.network = daemon.network

    def spawn(self, *arguments, **options):
        command = [*self.daemon.site.enter, BIN / "chordctl", "--socket", self.daemon.socket, *arguments]
        return self.network.spawn(command, **options)


@pytest.fixture
def hosts(lab):
    return Hosts(lab)


def test_ssh_curl_and_ansible_work(hosts):
    left = hosts.left.site
    assert left.run(*hosts.ssh, "right", "cat; echo ended", stdin="hi\n") == "hi\nended\n"
    assert "closed" in hosts.exposers["ssh"].await_line("#1 left@", "having sent")
    assert hosts.right.site.host in left.run(*hosts.ssh, "right", "ip address")
    text = os.urandom(1_000_000).hex()
    (hosts.folder / "page").write_text(text)
    Serving(InSite(hosts.left), "forward", 8080, "right", "web")
    assert left.run("curl", "--silent", "--fail", "--noproxy", "*", "http://127.0.0.1:8080/page") == text
    assert "pong" in left.run("env", f"ANSIBLE_HOME={hosts.folder}/ansible", "LC_ALL=C.UTF-8",
                              f"ANSIBLE_SSH_ARGS=-F {hosts.folder}/ssh_config", "ANSIBLE_REMOTE_TMP=~/remote",
                              "ANSIBLE_PIPELINING=true",  # No terminal can be made in a user namespace.
                              "ansible", "--inventory", "right,", "--module-name", "ping", "all")
    assert path(hosts.left, hosts.right) == "relayed"


def test_a_login_and_a_copy_outlast_the_relay_and_a_change_of_address(hosts):
    data = os.urandom(40_000_000)
    (hosts.folder / "original").write_bytes(data)
    copied = hosts.folder / "copy"
    login = hosts.at(hosts.left, *hosts.ssh, "right", "sh", stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    hosts.lab.limit(hosts.left.site.router, "40mbit")
    copy = hosts.at(hosts.left, "rsync", "--inplace", "--rsh", " ".join(hosts.ssh), "original", f"right:{copied}")

    def both_go_on():
        before = copied.stat().st_size if copied.exists() else 0
        login.stdin.write(b"echo $((n += 1))\n")
        answer = int(login.stdout.readline())
        wait_for(lambda: copied.exists() and copied.stat().st_size > before + 4_000_000, 60)
        assert copy.poll() is None
        return answer

    assert both_go_on() == 1
    relay = next(each for each in hosts.supers if each.name == hosts.left.status()["super_peer"])
    relay.stop(signal.SIGKILL)
    assert both_go_on() == 2
    router = hosts.left.site.router
    router.ip("address flush dev out", "address add 198.18.0.77/24 dev out")
    assert both_go_on() == 3
    login.stdin.close()
    assert (login.wait(60), copy.wait(120)) == (0, 0)
    assert copied.read_bytes() == data
