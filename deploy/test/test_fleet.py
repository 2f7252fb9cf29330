"""The life of a fleet, from nothing to an upgrade. The tests build on each other; scripts/fleet-test runs them."""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
import threading
import urllib.request
from pathlib import Path

import pytest
from containers import DEPLOY, WORK, Fleet, package, run, wait_for

PIPE = subprocess.PIPE


@pytest.fixture(scope="module")
def fleet():
    with tempfile.TemporaryDirectory(prefix="fleet.") as directory:
        made = Fleet(Path(directory))
        try:
            made.boot()
            yield made
        finally:
            for host in made.hosts:
                host.stop()


def names_in_survey(host):
    lines = host.sh("chordctl --json survey --timeout 3s; true").splitlines()
    return sorted(each["name"] for each in map(json.loads, lines) if each["error"] is None)


def await_one_network(fleet):
    for host in fleet.hosts:
        wait_for(lambda: names_in_survey(host) == ["alpha", "beta", "gamma"])


def test_installing_starts_nothing(fleet):
    host = fleet.hosts[2]
    shutil.copy(package(1), host.root / "root/chordd.deb")
    host.sh("dpkg -i /root/chordd.deb && systemctl start chordd")
    assert (host.unit("ActiveState"), host.unit("UnitFileState")) == ("inactive", "disabled")
    fleet.key_file.write_text(host.sh("chordctl keygen") + "\n")


def test_the_playbook_makes_one_network_and_then_changes_nothing(fleet):
    assert fleet.play() > 0
    await_one_network(fleet)
    assert fleet.play() == 0
    wait_for(lambda: "alpha is a super peer, one of 3" in fleet.hosts[0].unit("StatusText"))


def test_members_of_the_group_use_chordctl_and_nobody_reads_the_key(fleet):
    host = fleet.hosts[0]
    assert host.succeeds("runuser -u member chordctl ping beta")
    assert not host.succeeds("runuser -u stranger chordctl status")
    host.sh("chown root /etc/chordd/network.key && chmod 644 /etc/chordd/network.key && systemctl reload chordd")
    for path in ["/etc/chordd/network.key", "/var/lib/chordd/identity.key"]:
        assert host.succeeds(f"cat {path}") and not host.succeeds(f"runuser -u member cat {path}")


def test_workers_run_at_low_priority_and_not_as_root_until_they_are_taken_out(fleet):
    host = fleet.hosts[0]
    workers = {"my-sims": {"command": """sh -c "read n; echo $n 100% $(id -u) $(nice) > out; cat out" """}}
    assert fleet.play(chordd_workers=workers) > 0
    assert fleet.play() == 0
    number, text, user, niceness = host.sh("echo 7 | chordctl map my-sims --timeout 30s").split()
    assert (number, text, niceness) == ("7", "100%", "19") and user != "0"
    wait_for(lambda: json.loads(host.sh("chordctl --json queue ls"))["workers"] == 3)
    fleet.play(chordd_workers={})
    wait_for(lambda: host.sh("chordctl --json queue ls") == "")


def test_a_service_stays_exposed_to_those_allowed_until_it_is_taken_out(fleet):
    admin, other, server = fleet.hosts
    assert fleet.play(chordd_exposed={"my-ssh": {"address": 22, "allow": [admin.name]}}) > 0
    assert fleet.play() == 0
    greet = f"chordctl connect {server.name} my-ssh </dev/null | grep -q SSH-2.0"
    wait_for(lambda: admin.succeeds(greet))
    assert not other.succeeds(greet)
    server.sh("systemctl restart chordd")
    wait_for(lambda: admin.succeeds(greet))
    assert f"{other.name}@" in server.sh("journalctl -u 'chordd-expose@*' --grep refused")
    fleet.play(chordd_exposed={})
    assert not admin.succeeds(greet)
    await_one_network(fleet)


@pytest.mark.parametrize("signal", ["KILL", "STOP"])
def test_after_a_crash_or_a_hang_it_comes_back_as_the_same_peer(fleet, signal):
    host = fleet.hosts[1]
    before, process = host.status()["fingerprint"], host.unit("MainPID")
    host.sh(f"kill -{signal} {process}")
    wait_for(lambda: host.unit("MainPID") not in (process, "0"), 120)
    assert host.status()["fingerprint"] == before
    await_one_network(fleet)


def test_a_transfer_outlasts_a_change_of_key_and_a_rolling_upgrade(fleet):
    """Its ends are a user's daemons from the tarball, since a stream ends with the daemon at either end."""
    old, new = fleet.key_file.read_text(), fleet.hosts[0].sh("chordctl keygen") + "\n"
    ends = fleet.hosts[0], fleet.hosts[2]
    user = "runuser -u stranger -- env XDG_RUNTIME_DIR=/run/user/1001"
    ctl = f"{user} /home/stranger/.local/opt/chordd/bin/chordctl"
    for host in ends:
        shutil.copy(next((WORK / "packages").glob("*.tar.gz")), host.root / "home/stranger/chordd.tar.gz")
        (host.root / "home/stranger/.config/chordd").mkdir(parents=True)
        (host.root / "home/stranger/.config/chordd/network.key").write_text(old + new)
        (host.root / "home/stranger/.config/chordd/chordd.toml").write_text(
            f'name = "user-{host.name}"\njoin = ["198.18.0.12"]\nlisten = "7471"\nrole = "edge"\nlink.direct = 0\n')
        host.sh("cd ~stranger && mkdir -p .local/opt && tar -C .local/opt -xf chordd.tar.gz && chown -R stranger ."
                " && loginctl enable-linger stranger && systemctl start user@1001"
                f" && {user} systemctl --user enable --now $PWD/.local/opt/chordd/share/systemd/user/chordd.service"
                f" && {ctl} status --wait")
    listener = subprocess.Popen([*ends[0].enter, *ctl.split(), "pipe", "listen"], stdin=subprocess.DEVNULL,
                                stdout=PIPE, stderr=PIPE)
    assert listener.stderr.readline() == b"listening\n"
    caller = subprocess.Popen([*ends[1].enter, *ctl.split(), "pipe", "connect", "user-alpha"], stdin=PIPE)
    sent, got, enough = hashlib.sha256(), [], threading.Event()

    def write():
        for _ in range(10_000):
            sent.update(block := os.urandom(100_000))
            caller.stdin.write(block)
            if enough.wait(0.05):
                break
        caller.stdin.close()

    threads = [threading.Thread(target=each, daemon=True)
               for each in (write, lambda: got.append(hashlib.file_digest(listener.stdout, "sha256")))]
    for thread in threads:
        thread.start()
    fleet.hosts[0].sh("chordctl kv put kept through-it-all")
    processes = [host.unit("MainPID") for host in fleet.hosts]
    for keys in (old + new, new + old, new):
        fleet.key_file.write_text(keys)
        assert fleet.play() > 0
    assert [host.unit("MainPID") for host in fleet.hosts] == processes
    for host in ends:
        (host.root / "home/stranger/.config/chordd/network.key").write_text(new)
        host.sh(f"{user} systemctl --user reload chordd")
    fleet.play(chordd_package=str(package(2)))
    for host, process in zip(fleet.hosts, processes):
        assert host.unit("MainPID") != process and host.sh("dpkg-query -W chordd").endswith("-2")
    assert threads[0].is_alive()
    enough.set()
    assert (caller.wait(60), listener.wait(60)) == (0, 0)
    threads[1].join()
    assert got[0].digest() == sent.digest()
    assert fleet.hosts[1].sh("chordctl kv get kept") == "through-it-all"
    for host in ends:
        host.sh(f"{user} systemctl --user stop chordd")


def test_a_new_setting_restarts_the_daemons_and_barring_does_not(fleet):
    alpha, beta, gamma = fleet.hosts
    fleet.play(chordd_settings={"store.quota": "2GiB"})
    assert [host.status()["store"]["quota"] for host in fleet.hosts] == [2 << 30] * 3
    process = alpha.unit("MainPID")
    fleet.play("--limit=!gamma", chordd_barred=[gamma.status()["fingerprint"]])
    wait_for(lambda: names_in_survey(alpha) == names_in_survey(beta) == ["alpha", "beta"])
    assert alpha.unit("MainPID") == process
    assert "is barred" in "".join(each.sh("journalctl -u chordd --priority warning..warning") for each in (alpha, beta))
    fleet.play(chordd_barred=[])
    await_one_network(fleet)


def test_prometheus_scrapes_all_three(fleet):
    config = shutil.copytree(DEPLOY / "prometheus", fleet.directory / "prometheus")
    (config / "targets.yml").write_text(json.dumps([{"targets": [f"{each.address}:7480" for each in fleet.hosts]}]))
    run("promtool", "check", "config", config / "prometheus.yml")
    server = subprocess.Popen(["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data",
                               "--web.listen-address=127.0.0.1:9090"], cwd=config, stderr=subprocess.DEVNULL)

    def ready():
        try:
            with urllib.request.urlopen("http://127.0.0.1:9090/api/v1/query?query=sum(chordd_ready)") as answer:
                return [each["value"][1] for each in json.load(answer)["data"]["result"]]
        except OSError:
            return None

    try:
        wait_for(lambda: ready() == ["3"])
    finally:
        server.kill()
        server.wait()


def test_the_playbook_converts_the_network_invites_a_limited_member_and_revokes(fleet):
    alpha, beta, gamma = fleet.hosts
    assert fleet.play(chordd_authority_host="alpha") > 0
    assert not any(host.succeeds("test -e /etc/chordd/network.key") for host in fleet.hosts)
    fleet.key_file.unlink()
    assert fleet.play() == 0
    beta.sh("systemctl restart chordd && systemctl reload chordd")
    await_one_network(fleet)

    old_key = gamma.status()["fingerprint"]
    gamma.sh("systemctl stop chordd && rm -r /var/lib/chordd")
    rights = "{{ ['write:key:gamma/'] if inventory_hostname == 'gamma' else [] }}"
    assert fleet.play(chordd_revoked=[f"gamma@{old_key}"], chordd_allow=rights) > 0
    assert fleet.play() == 0
    gamma.sh("chordctl kv put gamma/a 1 --timeout 60s")
    assert not gamma.succeeds("chordctl kv put other 1")

    alpha.sh("chordctl revoke gamma")
    with pytest.raises(AssertionError, match="This host was revoked"):
        fleet.play()
