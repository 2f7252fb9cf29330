"""What is installed and packaged, used from outside the checkout."""

import os
import re
import subprocess
import sys
import tomllib

import harness
import pytest
from harness import BIN, ROOT, wait_for


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    run(ROOT / "scripts/package", folder)
    run("dpkg-deb", "-x", next(folder.glob("chordd_*.deb")), folder / "deb")
    run("tar", "-C", folder, "-xf", next(folder.glob("*.tar.gz")))
    return folder


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    run("cmake", "--install", BIN.parent, "--prefix", folder / "first")
    return (folder / "first").rename(folder / "moved")


def test_lintian_finds_no_error(packages):
    assert "E: " not in run("lintian", "--fail-on", "error", *packages.glob("*.deb"))


def test_an_upgrade_does_not_leave_the_daemon_stopped(packages):
    run("dpkg-deb", "--control", next(packages.glob("chordd_*.deb")), packages / "control")
    assert "try-restart" in (packages / "control/postinst").read_text()
    assert not any(" stop " in path.read_text() for path in packages.glob("control/*inst"))


def test_the_unit_is_sound_and_little_exposed(packages):
    unit = next((packages / "deb").rglob("chordd.service"))
    report = run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)
    assert "Overall exposure level" in report
    assert "valid" in run(BIN / "chordd", "--config", packages / "deb/etc/chordd/chordd.toml", "--check-config")


@pytest.mark.parametrize("folder", ["deb/usr", "chordd"])
def test_the_links_of_the_packaged_manual_lead_to_files(packages, folder):
    links = [page.parent / link for page in (packages / folder / "share/doc/chordd").rglob("*.md")
             for link in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []


def test_the_python_packages_import_and_are_typed(packages):
    run("dpkg-deb", "-x", next(packages.glob("python3-chordd_*.deb")), packages / "python")
    run("/usr/bin/python3", "-m", "zipfile", "-e", next(packages.glob("*.whl")), packages / "wheel")
    for site in (packages / "python/usr/lib/python3/dist-packages", packages / "wheel"):
        assert str(site) in run("/usr/bin/python3", "-B", "-c", "import chordd; print(chordd.__file__)", cwd=site)
        assert (site / "chordd/py.typed").exists()


def test_the_monitoring_rules_are_sound():
    assert "SUCCESS" in run("promtool", "check", "config", ROOT / "deploy/prometheus/prometheus.yml")
    assert "SUCCESS" in run("promtool", "test", "rules", ROOT / "deploy/test/alerts.yml")


def test_an_empty_variable_of_the_ansible_role_is_no_text(tmp_path):
    role = ROOT / "deploy/ansible/roles/chordd"
    (tmp_path / "empty.yml").write_text("chordd_bootstrap: [hub]\nchordd_http:\nchordd_barred:\nchordd_settings:\n")
    run("ansible", "localhost", "-e", f"@{role}/defaults/main.yml", "-e", f"@{tmp_path}/empty.yml", "-m", "template",
        "-a", f"src={role}/templates/chordd.toml.j2 dest={tmp_path}/chordd.toml", stdin=subprocess.DEVNULL,
        env={"PATH": os.environ["PATH"], "HOME": str(tmp_path), "LC_ALL": "C.UTF-8",
             "ANSIBLE_REMOTE_TMP": str(tmp_path)})
    settings = tomllib.loads((tmp_path / "chordd.toml").read_text())
    assert settings == {"name": "localhost", "join": ["hub"], "http": "", "http_hosts": ["localhost", "127.0.0.1"]}


@pytest.mark.parametrize("words, expected", [("qu", "queue"), ("queue po", "pop"), ("queue pop --a", "--all")])
def test_the_shell_completes_commands_and_flags(words, expected):
    script = ('. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _chordd "$1" "${@: -1}" "${@: -2:1}";'
              ' echo "${COMPREPLY[@]}"')
    found = run("bash", "-c", script, ROOT / "deploy/completion.bash", BIN / "chordctl", *words.split())
    assert found.split() == [expected]


def test_the_tarball_brings_all_libraries_but_the_c_library(packages):
    found = [line.split() for line in run("ldd", packages / "chordd/bin/chordd").splitlines() if "=>" in line]
    outside = {name for name, _, path, _ in found if str(packages) not in path}
    assert outside - {"libresolv.so.2"} == {"libc.so.6", "libm.so.6"}


@pytest.mark.parametrize("folder", ["deb/usr", "chordd"])
def test_a_job_runs_on_the_packaged_programs(packages, prefix, folder, network, monkeypatch):
    assert sorted(os.listdir(packages / folder / "bin")) == sorted(os.listdir(prefix / "bin"))
    assert len(os.listdir(packages / folder / "share/man/man1")) == 4
    monkeypatch.setattr(harness, "BIN", packages / folder / "bin")
    _, (boss, worker) = network.grow(3, 2)
    worker.listen("work", "jobs", "--results", "done", "--", "rev", command="queue")
    boss.output("queue", "push", "jobs", "stressed")
    assert boss.output("queue", "pop", "done", "--wait", "--timeout", "30s").strip() == b"desserts"


def test_the_examples_build_against_the_installed_library_and_work(prefix, network):
    work = network.directory
    run("cp", "-r", ROOT / "examples", work)
    run("cmake", "-S", "examples", "-B", "build", "-G", "Ninja", f"-DCMAKE_PREFIX_PATH={prefix}", cwd=work)
    run("cmake", "--build", "build", "--target", "tally", "count-primes", cwd=work)
    libraries = next(prefix.rglob("libchord.so")).parent
    environment = {**os.environ, "PKG_CONFIG_PATH": f"{libraries}/pkgconfig", "LD_LIBRARY_PATH": str(libraries)}
    flags = run("pkg-config", "--cflags", "--libs", "chord", env=environment).split()
    run("c++", "-std=c++20", "examples/hello.cpp", *flags, "-o", "hello", cwd=work)

    (hub,), desktops = network.grow(1, 2)
    receiver = hub.listen("--count", 1)
    run(work / "hello", hub.address, network.key, "s0", env=environment)
    assert receiver.stdout.read() == b"hello\n"
    for each in desktops:
        each.listen("work", "ranges", "--", work / "build/count-primes", command="queue")
    assert run(work / "build/tally", 10_000_000, env={"CHORD_SOCKET": str(hub.socket)}) == "664579\n"


def test_a_program_with_a_global_node_exits_cleanly(prefix, network):
    (network.directory / "global.cpp").write_text("""
        #include <chord/node.hpp>
        std::optional<chord::Node> node;
        int main(int, char** arguments) {
          chord::Options options;
          options.join = {arguments[1]};
          options.network_key = arguments[2];
          node.emplace(std::move(*chord::Node::start(options)));
          return node->wait_ready() && node->ping("s0") ? 0 : 1;
        }""")
    libraries = next(prefix.rglob("libchord.so")).parent
    run("c++", "-std=c++20", "global.cpp", f"-I{prefix}/include", f"-L{libraries}", "-lchord", cwd=network.directory)
    (hub,), _ = network.grow(1)
    run(network.directory / "a.out", hub.address, network.key, env={"LD_LIBRARY_PATH": str(libraries)})


def test_the_library_shows_nothing_of_what_it_is_made_of(prefix):
    lines = [line for path in prefix.rglob("*.hpp") for line in path.read_text().splitlines()]
    includes = [line for line in lines if "#include <" in line]
    assert includes and all(line[10:-1].replace("_", "").isalpha() for line in includes)
    symbols = run("nm", "-DC", "--defined-only", "--format=just-symbols", next(prefix.rglob("libchord.so")))
    assert all(each.startswith("chord::") and not each.startswith(("chord::api", "chord::wire"))
               for each in symbols.splitlines())


def test_a_python_client_needs_only_the_proto_files(prefix, network):
    protos = prefix / "share/chordd"
    run("protoc", "-I", protos, f"--python_out={network.directory}", *protos.glob("proto/*.proto"))
    _, (alice, bob) = network.grow(1, 2)

    def client(daemon, *arguments, **options):
        return network.spawn([sys.executable, ROOT / "examples/client.py", daemon.socket, *arguments],
                             env={"PYTHONPATH": str(network.directory)}, stdout=subprocess.PIPE, **options)

    listener = client(bob)
    assert listener.stdout.readline() == b"e1 is listening\n"
    assert client(alice, "e1", "grüße").wait(30) == 0
    assert listener.stdout.readline().decode() == f"e0 {'grüße'.encode()!r}\n"
    failing = client(alice, "nobody", "x", stderr=subprocess.PIPE)
    assert b"nobody" in failing.stderr.read()
    wait_for(lambda: failing.poll() == 1)
