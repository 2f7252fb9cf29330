"""Containers with real systemd on a private bridge, reached by SSH as a fleet would be."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

DEPLOY = Path(__file__).resolve().parents[1]
WORK = Path(os.environ["CHORD_FLEET"])


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, text=True,
                          timeout=900, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"not within {seconds} s"
        time.sleep(0.2)
    return result


def package(revision):
    return next((WORK / "packages").glob(f"chordd_*-{revision}_*.deb"))


class Container:
    def __init__(self, directory, name, number):
        self.name = name
        self.address = f"198.18.0.{number}"
        self.root = directory / name
        run("cp", "-a", WORK / "root", self.root)
        (self.root / "etc/machine-id").write_text(f"{number:032x}\n")
        (self.root / "root/.ssh").mkdir(exist_ok=True)
        shutil.copy(directory / "id.pub", self.root / "root/.ssh/authorized_keys")
        # Each systemd must have a control group to itself.
        mounts = [line.split() for line in Path("/proc/self/mounts").read_text().splitlines()]
        self.groups = [Path(path) / f"chordd-fleet-{os.getpid()}-{name}" for _, path, kind, options, *_ in mounts
                       if kind == "cgroup2" or "name=systemd" in options]
        for group in self.groups:
            group.mkdir()
        with open(directory / f"{name}.log", "w") as log:
            self.process = subprocess.Popen(
                ["systemd-nspawn", "--boot", "--directory", self.root, "--machine", f"chordd-{name}",
                 "--network-bridge=fleet", "--register=no", "--keep-unit", "--link-journal=no", "--console=pipe"],
                stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                preexec_fn=lambda: [(group / "cgroup.procs").write_text("0") for group in self.groups])

    def await_boot(self):
        def init():
            children = Path(f"/proc/{self.process.pid}/task/{self.process.pid}/children").read_text().split()
            return next((each for each in children if Path(f"/proc/{each}/root/run/systemd/private").exists()), None)

        self.enter = ["nsenter", "--all", "--target", wait_for(init)]
        self.sh("systemctl is-system-running --wait; ip link set host0 up"
                f" && ip address add {self.address}/24 dev host0")

    def sh(self, script):
        return run(*self.enter, "sh", "-c", script, env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"})

    def succeeds(self, script):
        return self.sh(f"({script}) >/dev/null 2>&1 && echo yes; true") == "yes"

    def status(self):
        return json.loads(self.sh("chordctl --json status --wait --timeout 90s"))

    def unit(self, name):
        return self.sh(f"systemctl show chordd --value --property {name}")

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        self.process.wait(120)
        for group in self.groups:
            for path, _, _ in os.walk(group, topdown=False):
                os.rmdir(path)


class Fleet:
    def __init__(self, directory):
        self.directory = directory
        run("ssh-keygen", "-t", "ed25519", "-N", "", "-f", directory / "id")
        for command in ["link set lo up", "link add fleet type bridge", "address add 198.18.0.1/24 dev fleet",
                        "link set fleet up"]:
            run("ip", *command.split())
        self.key_file = directory / "network.key"
        self.hosts = []
        self.variables = {
            "chordd_package": str(package(1)), "chordd_key_file": str(self.key_file), "chordd_http": "0.0.0.0:7480",
            "chordd_bootstrap": ["198.18.0.11", "198.18.0.12"], "chordd_users": ["member"],
            "ansible_become": False,
            "ansible_ssh_private_key_file": str(directory / "id"), "ansible_python_interpreter": "/usr/bin/python3",
            "ansible_ssh_common_args": f"-o StrictHostKeyChecking=accept-new -o UserKnownHostsFile={directory}/known"}

    def boot(self):
        for number, name in enumerate(["alpha", "beta", "gamma"], 11):
            self.hosts.append(Container(self.directory, name, number))
            self.hosts[-1].await_boot()
            self.hosts[-1].sh("useradd -m member && useradd -m stranger")

    def play(self, *options, **variables):
        """Runs the playbook, and returns how many tasks changed something."""
        self.variables.update(variables)
        inventory = self.directory / "inventory.json"
        hosts = {host.name: {"ansible_host": host.address} for host in self.hosts}
        inventory.write_text(json.dumps({"chordd": {"hosts": hosts, "vars": self.variables}}))
        output = run("ansible-playbook", "-i", inventory, *options, DEPLOY / "ansible/site.yml",
                     env={**os.environ, "LC_ALL": "C.UTF-8", "ANSIBLE_PIPELINING": "1",
                          "ANSIBLE_HOME": str(self.directory), "ANSIBLE_SSH_CONTROL_PATH_DIR": str(self.directory)})
        return sum(int(word[8:]) for word in output.split("PLAY RECAP")[1].split() if word.startswith("changed="))
