"""Finds a whole number of the model's structure, such as a blender's compartments."""

from collections.abc import Callable
from dataclasses import dataclass

MOST_COMPARTMENTS = 30
_PLAUSIBLE_WITHIN = 3.0  # of the best cost, which is half a chi-square
_MOST_ALIKE = 3  # numbers in a row that fit equally


@dataclass(frozen=True)
class Count:
    value: int
    plausible: list[int]
    bounded: bool
    """Whether some higher number was ruled out."""


def search(present: int, cost: float, cost_at: Callable[[int, int], float]) -> Count:
    """Outwards from the present number, in each direction until the fit has become clearly worse.

    `cost_at` takes a number, and its neighbour whose fit it may begin from.
    """
    costs, bounded = {present: cost}, True
    for step in (1, -1):
        if cost > min(costs.values()) + _PLAUSIBLE_WITHIN / 2:
            break
        number, alike, worse = present + step, 0, False
        while 1 <= number <= max(MOST_COMPARTMENTS, present) and not worse and alike < _MOST_ALIKE:
            costs[number] = cost_at(number, number - step)
            worse = costs[number] > min(costs.values()) + _PLAUSIBLE_WITHIN
            alike = alike + 1 if abs(costs[number] - costs[number - step]) < _PLAUSIBLE_WITHIN / 2 else 0
            number += step
        bounded = bounded if step < 0 else worse
    best = min(costs, key=costs.__getitem__)
    plausible = sorted(number for number in costs if costs[number] <= costs[best] + _PLAUSIBLE_WITHIN)
    return Count(present if present in plausible and len(plausible) > 2 else best, plausible, bounded)
