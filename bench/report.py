"""Prints each measure as a row of a table, or as a line of JSON."""

import json
import operator
import statistics
from collections.abc import Sequence

COMPARE = {">=": operator.ge, "<=": operator.le, "<": operator.lt}
# A comparison and a limit. A target that chordd misses in some runs has a second limit, beyond which it has got worse.
Target = tuple[str, float] | tuple[str, float, float] | None


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def cell(values: Sequence[float]) -> str:
    if not values:
        return ""
    spread = f" ({number(min(values))} to {number(max(values))})" if len(values) > 1 else ""
    return number(statistics.median(values)) + spread


class Report:
    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self.missed = False
        self.worse = False
        if not as_json:
            print("| Measure | chordd | The other | Ratio | Target | Met |\n|---|---|---|---|---|---|")

    def exit_status(self) -> int:
        if self.worse:
            return 1
        return 3 if self.missed else 0

    def add(self, measure: str, ours: Sequence[float], theirs: Sequence[float] = (), target: Target = None) -> None:
        """The target is for the ratio of the medians, or without `theirs` for our median."""
        own = statistics.median(ours)
        other = statistics.median(theirs) if theirs else None
        ratio = own / other if other else None
        figure = own if ratio is None else ratio
        met = COMPARE[target[0]](figure, target[1]) if target else None
        worse = target is not None and not COMPARE[target[0]](figure, target[-1])
        wanted = f"{target[0]} {number(target[1])}" if target else None
        self.missed = self.missed or met is False
        self.worse = self.worse or worse
        if self.as_json:
            print(json.dumps({"measure": measure, "ours": own, "theirs": other, "ratio": ratio, "target": wanted,
                              "met": met, "ours_runs": ours, "theirs_runs": theirs}), flush=True)
            return
        cells = [measure, cell(ours), cell(theirs), "" if ratio is None else number(ratio), wanted or "",
                 {None: "", True: "yes", False: "NO" if worse else "no, as is known"}[met]]
        print("|", " | ".join(cells), "|", flush=True)
