"""Network namespaces of the test's own, with no route out: hosts, a wire between them, and routers with NAT."""

import os
import subprocess

import pytest

TOOLS = {**os.environ, "PATH": os.environ["PATH"] + ":/usr/sbin:/sbin"}


class Site:
    """One namespace. The first of a test makes a user namespace too, which the others share."""

    def __init__(self, network, first=None):
        unshare = [*first.enter, "unshare", "--net"] if first else ["unshare", "--map-root-user", "--net"]
        holder = network.spawn([*unshare, "sh", "-c", "echo made; exec sleep 900"], stdout=subprocess.PIPE)
        if holder.stdout.readline() != b"made\n":
            pytest.skip("network namespaces cannot be made here")
        self.network = network
        self.pid = str(holder.pid)
        self.enter = ["nsenter", "--target", self.pid, "--user", "--net", "--preserve-credentials"]
        self.ip("link set lo up")

    def run(self, *command, stdin=""):
        done = subprocess.run([*self.enter, *command], env=TOOLS, input=stdin, capture_output=True, text=True,
                              timeout=60)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def ip(self, *commands):
        self.run("ip", "-batch", "-", stdin="\n".join(commands))

    def nft(self, rules):
        self.run("nft", "-f", "-", stdin=rules + "\n")

    def mount_tmpfs(self, path, size="1m"):
        """Only what is run at this site from now on sees it."""
        script = f"mount -t tmpfs -o size={size} none {path} && echo made && exec sleep 900"
        holder = self.network.spawn([*self.enter, "unshare", "--mount", "sh", "-c", script], stdout=subprocess.PIPE)
        if holder.stdout.readline() != b"made\n":
            pytest.skip("a tmpfs cannot be mounted here")
        self.enter = ["nsenter", "--target", str(holder.pid), "--user", "--net", "--mount", "--preserve-credentials"]

    def take(self, device, *addresses):
        self.ip(*(f"address add {each}/64 dev {device} nodad" if ":" in each else f"address add {each}/24 dev {device}"
                  for each in addresses), f"link set {device} up")
        self.host = addresses[0]


class Lab:
    """Hosts on one bridge, which stands for the internet. Number n has 198.18.0.n or 2001:db8::n there."""

    def __init__(self, network):
        self.network = network
        self.internet = Site(network)
        self.internet.ip("link add wire type bridge", "link set wire up")
        self.lans = 0

    def host(self, *addresses):
        site = Site(self.network, self.internet)
        self.internet.ip(f"link add v{site.pid} type veth peer name out netns {site.pid}",
                         f"link set v{site.pid} master wire up")
        site.take("out", *addresses)
        site.public = site.host
        return site

    def limit(self, site, rate, buffer="50ms"):
        """Of a host's link, in both directions. Packets wait for as long as the buffer, and are then dropped."""
        for end, device in [(site, "out"), (self.internet, f"v{site.pid}")]:
            end.run("tc", "qdisc", "replace", "dev", device, "root", "tbf", "rate", rate, "burst", "64k",
                    "latency", buffer)

    def firewalled(self, address):
        site = self.host(address)
        site.nft('table inet wall { chain in { type filter hook input priority 0;'
                 ' iifname "out" ct state new drop; }; }')
        return site

    def behind(self, router, masquerade="masquerade", forward_port=None, udp=True):
        """Makes `router` a NAT, and returns a host on its LAN. `forward_port` is (outside, inside)."""
        self.lans += 1
        lan = f"192.168.{self.lans}"
        site = Site(self.network, self.internet)
        router.ip(f"link add in type veth peer name out netns {site.pid}")
        outside = router.host
        router.take("in", f"{lan}.1")
        router.host = outside
        site.take("out", f"{lan}.2")
        site.ip(f"route add default via {lan}.1")
        router.run("sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward")
        opening = 'iifname "out" tcp dport {} dnat to {}.2:{};'.format(forward_port[0], lan, forward_port[1]) \
            if forward_port else ""
        router.nft(f"""table ip router {{
            chain leave {{ type nat hook postrouting priority 100; oifname "out" {masquerade}; }}
            chain arrive {{ type nat hook prerouting priority -100; {opening} }}
            chain own {{ type filter hook input priority 0; iifname "out" ct state new drop; }}
            chain pass {{ type filter hook forward priority 0; {"" if udp else "meta l4proto udp drop;"}
                          ct status dnat accept; iifname "out" ct state new drop; }}
        }}""")
        site.router = router
        site.public = router.public
        return site

    def start(self, site, name, role="auto", join=None, *arguments, wrapper=()):
        daemon = self.network.prepare(name, ":7470", [*site.enter, *wrapper])
        daemon.site = site
        return self.network.launch(daemon, role, None, *(["--join", join] if join else []), *arguments)
