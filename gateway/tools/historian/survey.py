"""One pass over the sorted records, for the faults that only show once they are in order."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from gateway.engine.readings import LONGEST_GAP
from gateway.errors import BadInput
from gateway.tools.historian.sorting import Record
from gateway.tools.historian.times import SECOND, Timeline

_ROUGHER = 5.0  # the step from another run's value, over that from the same run's
_MOST_ZIGZAGS = 15
_MOST_RUNS_KEPT = 20_000
_MOST_DISPUTES = 2  # exports that meet may each hold their own value for the instant between them


class Survey:
    def __init__(
        self, records: Iterable[Record], names: Sequence[str], notation: Timeline, period: float
    ) -> None:
        self._names, self._notation = names, notation
        self.first = self.last = self.moments = 0
        self.usable: set[str] = set()
        """The variables that have a usable value."""
        self.overwritten = 0
        """Rows that gave a variable a second value for one time."""
        self.first_overwritten = ""
        self._disputes = 0
        self._left_runs: dict[tuple[int, str, int], dict[str, float]] = {}
        self._zigzags: Counter[str] = Counter()

        latest: dict[tuple[int, str], Record] = {}
        together: dict[str, Record] = {}
        longest = LONGEST_GAP * period * SECOND
        for record in records:
            moment, source, _, track, run, values, _ = record
            if not self.moments:
                self.first = moment
            elif moment - self.last > longest:
                raise self._fault(
                    record,
                    f"the time jumps by over {LONGEST_GAP:,} periods, from {self._label(self.last)} to "
                    f"{self._label(moment)}; mend it, split the file, or check --time-unit and --date-order",
                )
            if moment != self.last or not self.moments:
                self.last, self.moments, together = moment, self.moments + 1, dict.fromkeys(values, record)
            elif self._is_copy(record, together):
                continue
            if (before := latest.get((source, track), record))[4] != run:
                self._change_run(record, before)
            latest[source, track] = record
            if not self.usable.issuperset(values):
                self.usable.update(name for name, value in values.items() if math.isfinite(value))

    def _is_copy(self, record: Record, together: dict[str, Record]) -> bool:
        """Compares a record with those before it at the same time."""
        values, stamps = record[5:]
        earlier = [(name, together[name]) for name in values if name in together]
        together |= dict.fromkeys(values, record)
        for name, other in earlier:
            if abs(values[name] - other[5][name]) > 1e-6 * abs(values[name]) and stamps == other[6]:
                if other[1] != record[1]:
                    self._dispute(record, other, name)
                self.overwritten += 1
                self.first_overwritten = (
                    self.first_overwritten or f"{self._names[record[1]]}: line {record[2]}"
                )
                return False
        self.usable.update(name for name, value in values.items() if math.isfinite(value))
        return len(earlier) == len(values)

    def _dispute(self, record: Record, other: Record, name: str) -> None:
        self._disputes += 1
        if self._disputes > _MOST_DISPUTES * len(self._names) or record[0] == self.first:
            raise self._fault(
                record,
                f"gives {name} another value at {self._label(record[0])} than {self._names[other[1]]} does; "
                "if these are separate runs, give one file, --sheet or --table at a time",
            )

    def _change_run(self, record: Record, before: Record) -> None:
        """Rows that are merely out of order interleave smoothly, and separate runs in a zigzag."""
        if len(self._left_runs) > _MOST_RUNS_KEPT:
            self._left_runs.clear()
        self._left_runs[before[1], before[3], before[4]] = before[5]
        own = self._left_runs.get((record[1], record[3], record[4]), {})
        for name in own.keys() & record[5].keys() & before[5].keys():
            value = record[5][name]
            rough = abs(value - before[5][name]) > _ROUGHER * abs(value - own[name])
            self._zigzags[name] = self._zigzags[name] + 1 if rough else max(self._zigzags[name] - 2, 0)
            if self._zigzags[name] > _MOST_ZIGZAGS:
                raise self._fault(
                    record,
                    f"the time starts again, so that other rows also cover {self._label(record[0])}; "
                    "keep one run with --where COLUMN=VALUE, or split the file"
                    + ("; after a clock change, add --timezone" if self._notation.dated else ""),
                )

    def _label(self, moment: int) -> str:
        return self._notation.label((moment - self._notation.origin) / SECOND)

    def _fault(self, record: Record, message: str) -> BadInput:
        return BadInput(f"{self._names[record[1]]}: line {record[2]}: {message}")
