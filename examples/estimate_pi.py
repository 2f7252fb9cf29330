"""Estimates pi on whichever hosts are running a worker, and keeps the estimate in the store.

estimate_pi.py work        on each host
estimate_pi.py ROUNDS      anywhere
"""

import json
import random
import re
import sys

import chordd

THROWS = 100_000


def throw_darts(job: str) -> str:
    darts = random.Random(json.loads(job)["seed"])
    return json.dumps({"hits": sum(darts.random() ** 2 + darts.random() ** 2 < 1 for _ in range(THROWS))})


def estimate(node: chordd.Node, rounds: int) -> float:
    jobs = (json.dumps({"seed": seed}) for seed in range(rounds))
    hits: int = sum(json.loads(output)["hits"] for output in node.map("darts", jobs))
    return 4 * hits / (rounds * THROWS)


def main(argument: str) -> None:
    with chordd.connect(reconnect=True) as node:
        if argument == "work":
            node.work("darts", throw_darts, text=True)
        else:
            pi = estimate(node, int(argument))
            node.put("pi", str(pi))
            print(pi)


if __name__ == "__main__":
    if len(sys.argv) != 2 or not re.fullmatch(r"work|[1-9]\d*", sys.argv[1]):
        sys.exit(__doc__)
    try:
        main(sys.argv[1])
    except KeyboardInterrupt:
        sys.exit(130)
