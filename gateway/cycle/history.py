"""The recent samples. A late reading joins the one that it belongs to, and the bank judges each of them.

The estimators know nothing of faults. They get each sample as the bank's leading hypothesis has it, and go on
from that hypothesis's estimate whenever the lead changes or they have strayed from it.
"""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from estimators.diagnosis.bank import Bank, Belief, Verdict
from estimators.interface import Array, Estimate, Sample, Saved
from gateway.cycle.stepping import Request

_STRAYED = 1.0  # standard deviations, in any state
_STRAYED_IN_A_FAULT = 0.5  # the bank then knows more than a sample can tell


@dataclass(slots=True)
class Entry:
    sample: Sample
    before: Estimate
    """The estimate of the sample before, or the prior."""
    belief: Belief | None
    """The bank's, likewise."""
    story: int
    forced: bool
    """Whether the estimators go on from the bank here even if the lead stays."""
    verdict: Verdict | None = None

    @property
    def turning(self) -> bool:
        return self.verdict is not None and (self.forced or self.verdict.story != self.story)

    def widen(self, direction: Array) -> None:
        extra = np.outer(direction, direction)
        self.before = replace(self.before, covariance=self.before.covariance + extra)
        if self.belief is not None:
            covariances = self.belief.covariances.copy()
            covariances[:, : len(extra), : len(extra)] += extra
            self.belief, self.forced = replace(self.belief, covariances=covariances), True

    @property
    def told(self) -> Sample:
        return self.verdict.sample if self.verdict else self.sample


class History:
    """From one start of the estimate to the next."""

    def __init__(self, prior: Estimate, bank: Bank | None, reach: int) -> None:
        self._bank, self._entries = bank, deque[Entry](maxlen=reach + 1)
        self.estimate = prior
        """The latest."""
        self._belief, self._story, self._strayed = bank.start(prior) if bank else None, 0, False
        self._revised = 0
        self._doubts: list[Array] = []
        self._asked: list[Entry] = []

    def save(self, *, past: bool) -> Saved:
        """Without the `past`, which is much larger, a late reading finds no sample from before now."""
        entries = [
            {"sample": _parts(e.sample), "forced": e.forced, **_saved(e.before, e.belief, e.story)}
            for e in (self._entries if past else ())
        ]
        return {
            "entries": entries,
            "strayed": self._strayed,
            **_saved(self.estimate, self._belief, self._story),
        }

    def restore(self, saved: Saved) -> None:
        def standing(part: Saved) -> tuple[Estimate, Belief | None, int]:
            belief = self._bank.restored(part["belief"]) if self._bank and part["belief"] else None
            return Estimate(**part["estimate"]), belief, part["story"]

        self._entries.clear()
        self._entries.extend(
            Entry(Sample(**e["sample"]), *standing(e), e["forced"]) for e in saved["entries"]
        )
        (self.estimate, self._belief, self._story), self._strayed = standing(saved), saved["strayed"]

    def recall(self, lag: int) -> tuple[Sample, Estimate] | None:
        """The sample that many before the coming one, and its estimate, if it is still here."""
        if lag >= (self._entries.maxlen or 0) or lag > len(self._entries):
            return None
        return self._entries[-lag].sample, self._entries[1 - lag].before if lag > 1 else self.estimate

    def earlier(self, lag: int) -> tuple[Sample, Estimate] | None:
        """Once settled: the sample that many before the latest, and its estimate, if it is still here."""
        return self.reviewed(lag)[:2] if lag < len(self._entries) else None

    def amend(self, lag: int, sensor: int, value: float) -> bool:
        """Add a reading to a sample that `recall` finds. False if it has one from that sensor."""
        entry = self._entries[-lag]
        if np.isfinite(entry.sample.readings[sensor]):
            return False
        readings = entry.sample.readings.copy()
        readings[sensor] = value
        entry.sample, self._revised = replace(entry.sample, readings=readings), max(self._revised, lag)
        return True

    def doubt(self, rows: Array, changes: Array) -> None:
        """Each row · x may be off by its change, for a reason that the model does not know."""
        covariance = self.estimate.covariance
        for row, change in zip(rows, changes, strict=True):
            if change and (spread := row @ covariance @ row) > 0:
                self._doubts.append(covariance @ row * (change / spread))

    def request(
        self, sample: Sample, *, in_step: bool, widen: Sequence[Callable[[Sample, Estimate], Sample]] = ()
    ) -> Request:
        """`in_step` says that the primary's own last result is the latest estimate.

        `widen` allow for steps, and for the tails of the noise, in each sample that has new readings.
        """
        self._entries.append(Entry(sample, self.estimate, self._belief, self._story, self._strayed))
        entries = list(itertools.islice(reversed(self._entries), self._revised + 1))[::-1]
        self._revised, in_step = 0, in_step and not self._doubts
        while self._doubts:
            entries[0].widen(self._doubts.pop())
        for entry, allowance in itertools.product(entries, widen):
            entry.sample = allowance(entry.sample, entry.before)
        if self._bank is not None:
            self._judge(self._bank, entries)
        turns = [index for index, entry in enumerate(entries) if entry.turning]
        self._asked = first, *rest = entries[turns[-1] if turns else 0 :]
        if not turns or first.verdict is None:
            return Request([entry.told for entry in self._asked], first.before, in_step)
        still = np.zeros_like(sample.process_variance)
        arrived = replace(first.told, elapsed=0.0, process_variance=still, process_mean=None)
        return Request([arrived, *(entry.told for entry in rest)], first.verdict.before, False)

    def settle(self, estimate: Estimate, revised: Sequence[Estimate]) -> None:
        """Take the published estimate, and the fallback's for the request's earlier samples."""
        if self._bank is None:
            for entry, earlier in zip(self._asked[1:], revised, strict=False):
                entry.before = earlier
        self.estimate, self._strayed = replace(estimate, lagged=None) if estimate.lagged else estimate, False
        if (verdict := self._entries[-1].verdict) is not None:
            deviation = np.sqrt(np.abs(verdict.after.covariance.diagonal())) + 1e-9 * np.abs(estimate.mean)
            allowed = deviation * (_STRAYED_IN_A_FAULT if verdict.story else _STRAYED)
            self._strayed = bool((np.abs(estimate.mean - verdict.after.mean) > allowed).any())

    def reviewed(self, lag: int) -> tuple[Sample, Estimate, Belief | None]:
        """Once settled: the sample that many before the latest, and what is now made of it."""
        entry = self._entries[-1 - lag]
        estimate = self._entries[-lag].before if lag else self.estimate
        return entry.sample, estimate, entry.verdict.belief if entry.verdict else None

    def _judge(self, bank: Bank, entries: list[Entry]) -> None:
        belief, story = entries[0].belief, entries[0].story
        for entry, following in itertools.zip_longest(entries, entries[1:]):
            entry.belief, entry.story = belief or bank.start(entry.before), story
            entry.verdict = verdict = bank.step(entry.belief, entry.sample)
            belief, story = (verdict.belief, verdict.story) if verdict else (None, 0)
            if following and verdict:
                following.before = verdict.after
        self._belief, self._story = belief, story


def _saved(estimate: Estimate, belief: Belief | None, story: int) -> Saved:
    return {"estimate": _parts(estimate), "belief": belief and belief.save(), "story": story}


def _parts(record: Estimate | Sample) -> Saved:
    return {field.name: getattr(record, field.name) for field in fields(record)}
