"""Gives the two sides of a comparison their turns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

Columns = list[list[float]]


@dataclass
class Effort:
    rounds: int
    seconds: float
    # Before and during the measuring of an idle network.
    settling: float
    idling: float
    crowd: int
    rtt_matrix: Path | None = None


def alternate(effort: Effort, *sides: Callable[[], Sequence[float]]) -> list[Columns]:
    """Runs the sides in turn, and gives for each side and figure its value in every round."""
    rounds = [[side() for side in sides] for _ in range(effort.rounds)]
    return [list(map(list, zip(*runs))) for runs in zip(*rounds)]
