"""Runs chordd beside other systems, and prints each row with its target. It exits 0 if every target is met, 3 if only
known misses remain, and 1 if something has got worse. docs/benchmarks.md says where the time goes."""

import argparse
import resource
import sys
from pathlib import Path

import measures
import traffic
import wide_area
from processes import output_of
from report import Report
from rounds import Effort

QUICK = ["floor", "chain", "server", "port", "python", "topics", "disk", "store", "membership", "crowd"]
PARTS = [*QUICK, "grid", "ports", "release", "growth", "fleet", "wan"]


def main() -> int:
    parser = argparse.ArgumentParser("scripts/bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="one short round, without the last six parts")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each measure")
    parser.add_argument("--rtt-matrix", type=Path, metavar="FILE", help="round trips for wan, as for chord-sim")
    arguments = parser.parse_args()
    for part in set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {part!r}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    output_of("ip", "link", "set", "lo", "up")
    effort = Effort(1, 0.5, 12, 6, 400) if arguments.quick else Effort(3, 2, 80, 30, 2000)
    effort.rtt_matrix = arguments.rtt_matrix
    report = Report(arguments.json)
    for part in arguments.parts or (QUICK if arguments.quick else PARTS):
        module = next(each for each in (traffic, wide_area, measures) if hasattr(each, part))
        getattr(module, part)(report, effort)
    return report.exit_status()


if __name__ == "__main__":
    sys.exit(main())
