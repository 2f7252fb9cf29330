"""Runs daemons under traffic, kills and freezes, and checks that nothing grows and nothing acknowledged is lost."""

import argparse
import itertools
import random
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from harness import Daemon, Network, in_parallel, wait_for

SAMPLES_A_MINUTE = 12


def roles_had(daemon):
    """From the log, since a frozen daemon cannot be asked, and a role may last less long than a sample."""
    lines = re.findall(r"(?: now \S+,| joined the \w+ as) an? (\w+) peer| founded a network", daemon.log())
    return [role for role, _ in itertools.groupby(each or "super" for each in lines)]


def growth_by_role(earlier, later, index):
    """Of the mean sample, had as many been super peers later as earlier. Which daemons are is left to chance."""
    growth = 0
    for role in ("super", "edge"):
        before, after = ([each[index] for row in rows for each in row if each[2][-1] == role]
                         for rows in (earlier, later))
        if before and after:
            growth += (statistics.mean(after) - statistics.mean(before)) * len(before) / sum(map(len, earlier))
    return growth


def in_one_role(samples):
    """The stretches of three minutes or more, each without its first, in which records and edge peers move."""
    stretches = [list(group) for _, group in itertools.groupby(samples, lambda sample: sample[2])]
    return [each[SAMPLES_A_MINUTE:] for each in stretches if len(each) >= 3 * SAMPLES_A_MINUTE]


def median(samples, index):
    return statistics.median(sample[index] for sample in samples)


def slope(stretches, index):
    """The mean growth from one sample to the next, by the medians of each stretch's halves."""
    halves = [(each[:len(each) // 2], each[len(each) // 2:]) for each in stretches]
    growth = sum(median(late, index) - median(early, index) for early, late in halves)
    return growth / sum(len(each) / 2 for each in stretches)


class Soak:
    def __init__(self, network, count, seconds):
        first = network.start("p0")
        first.ready()
        self.daemons = [first] + [network.start(f"p{number}", "auto", first) for number in range(1, count)]
        in_parallel(Daemon.ready, self.daemons)
        # Half are frozen but never killed, so that a leak has the whole time to show. Two are left alone.
        self.steady, self.mortal = self.daemons[::2], self.daemons[1::2]
        self.receiver, self.worker = self.steady[-2:]
        self.end = time.monotonic() + seconds
        self.numbers = itertools.count()
        # For each key: its last acknowledged value, and those that were tried since. None is a deletion.
        self.possible = {}
        self.pushed, self.sent, self.faults, self.samples, self.errors = set(), set(), [], [], []
        self.super_peers = []
        self.writes = 0

    def repeat(self, action, pause):
        try:
            while time.monotonic() < self.end:
                action()
                time.sleep(pause)
        except Exception as error:
            self.errors.append(f"{action.__name__}: {error!r}")

    def lines(self, count):
        made = [f"{next(self.numbers):0200}" for _ in range(count)]
        return made, "\n".join(made).encode()

    def write(self):
        key, value = f"k{random.randrange(300)}", str(next(self.numbers)) if random.random() < 0.9 else None
        done = random.choice(self.daemons).ctl("kv", *(["put", key, value] if value else ["del", key]))
        self.writes += done.returncode == 0
        self.possible[key] = {value} | (set() if done.returncode == 0 else self.possible.get(key, {None}))

    def push(self):
        jobs, text = self.lines(10)
        if random.choice(self.daemons).ctl("queue", "push", "jobs", "--lines", stdin=text).returncode == 0:
            self.pushed.update(jobs)

    def send(self):
        messages, text = self.lines(100)
        sender = random.choice(self.daemons)
        if sender.ctl("send", "--reliable", self.receiver.name, "--lines", stdin=text).returncode == 0:
            self.sent.update(messages)

    def chatter(self):
        command = random.choice([["broadcast"], ["pub", "news"], ["send", random.choice(self.daemons).name]])
        random.choice(self.daemons).ctl(*command, "--channel", "chatter", "--lines", stdin=self.lines(100)[1])

    def fault(self):
        victims = self.mortal if len(self.faults) % 2 == 0 else self.daemons[:-4]
        supers = {each["name"] for each in self.receiver.json("ring")} if random.random() < 0.5 else set()
        victim = random.choice([each for each in victims if each.name in supers] or victims)
        self.faults.append("kill" if victims is self.mortal else "freeze")
        if victims is self.mortal:
            victim.stop(signal.SIGKILL)
            time.sleep(random.uniform(0, 8))
            victim.start("--network-key", victim.network.key)
        else:
            victim.process.send_signal(signal.SIGSTOP)
            time.sleep(random.uniform(2, 20))
            victim.process.send_signal(signal.SIGCONT)
        victim.ready()

    def sample(self):
        roles = {each: roles_had(each) for each in self.daemons}
        self.samples.append([(each.usage("RssAnon"), each.descriptors(), roles[each]) for each in self.steady])
        self.super_peers.append(sum(had[-1] == "super" for had in roles.values()))

    def flatness(self):
        third = len(self.samples) // 3
        daemons = list(zip(*self.samples))
        stretches = [stretch for samples in daemons for stretch in in_one_role(samples[third:])]
        if not stretches:
            self.errors.append("no daemon has kept a role for long enough to tell whether it grows")
            return
        before, after = statistics.mean(self.super_peers[third:-third]), statistics.mean(self.super_peers[-third:])
        print(f"super peers: {before:.1f}, then {after:.1f}")
        if after > before + 2:
            self.errors.append("the super peers have grown in number")
        # A single daemon may grow by what it costs to become a super peer.
        for index, (name, allowed, for_one) in enumerate([("KiB of memory", 256, 3072), ("descriptors", 2, 32)]):
            middle, last = ([median(samples[part], index) for samples in daemons]
                            for part in (slice(third, -third), slice(-third, None)))
            before, after = statistics.mean(middle), statistics.mean(last)
            most = max(late - early for early, late in zip(middle, last))
            by_role = growth_by_role(self.samples[third:-third], self.samples[-third:], index)
            drift = third * slope(stretches, index)
            print(f"{name} of the mean daemon: {before:.1f}, then {after:.1f}; growth role by role: {by_role:.1f};",
                  f"of the largest: {max(last):.0f}; the most that one has grown: {most:.0f};",
                  f"growth within a role: {drift:.1f}")
            if by_role > allowed or most > for_one:
                self.errors.append(f"the {name} have grown")
            if drift > allowed:
                self.errors.append(f"the {name} have grown within a role")

    def run(self, folder):
        for each in self.steady:
            each.listen("news", "--channel", "chatter", command="sub", stdout=subprocess.DEVNULL)
        self.receiver.listen(stdout=open(folder / "received", "wb"))
        self.worker.spawn("queue", "pop", "jobs", "--wait", "--count", 10**9, "--timeout", "1d",
                          stdout=open(folder / "popped", "wb"))
        threads = [threading.Thread(target=self.repeat, args=each) for each in [
            (self.write, 0.3), (self.push, 1), (self.send, 1), (self.chatter, 0.5), (self.fault, 8),
            (self.sample, 60 / SAMPLES_A_MINUTE)]]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        in_parallel(Daemon.ready, self.daemons)
        wait_for(lambda: self.worker.json("queue", "stat", "jobs")[0]["leased"] == 0, 120)
        rest = self.receiver.ctl("queue", "pop", "jobs", "--all").stdout.decode().split()
        time.sleep(1)
        self.check(rest + (folder / "popped").read_text().split(), (folder / "received").read_text().split())

    def check(self, popped, received):
        found = {key: self.receiver.ctl("kv", "get", key) for key in self.possible}
        wrong = [key for key, got in found.items() if (got.stdout.decode() or None) not in self.possible[key]
                 or got.returncode != 0 and b"no such key" not in got.stderr]
        print(f"{self.faults.count('kill')} kills and {self.faults.count('freeze')} freezes; acknowledged:",
              f"{self.writes} writes, {len(self.pushed)} jobs, {len(self.sent)} reliable messages")
        for what, count in [("keys with a wrong value", len(wrong)), ("jobs lost", len(self.pushed - set(popped))),
                            ("messages lost", len(self.sent - set(received))),
                            ("messages doubled", len(received) - len(set(received))),
                            ("daemons that died", sum(each.process.poll() is not None for each in self.daemons))]:
            print(f"{what}: {count}")
            if count:
                self.errors.append(what)
        if not (self.writes and self.pushed and self.sent):
            self.errors.append("there was no traffic")
        self.flatness()


def main():
    parser = argparse.ArgumentParser("scripts/soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--daemons", type=int, default=40, choices=range(8, 251), metavar="N")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="chord.") as directory:
        network = Network(Path(directory))
        try:
            soak = Soak(network, arguments.daemons, 60 * arguments.minutes)
            soak.run(network.directory)
        finally:
            network.close()
    print("\n".join(f"FAILED: {error}" for error in soak.errors) or "passed")
    return 1 if soak.errors else 0


if __name__ == "__main__":
    sys.exit(main())
