"""Scores as tables, and what they amount to."""

from collections.abc import Iterator, Mapping

from estimators.calibration.band import AHEAD
from gateway.site.site import Site
from gateway.tools.validation.scoring import FAULT_SIZE, Mode, Scores

LEAST_COVERAGE = 0.85
MOST_FLAGGED = 0.02
_MOST_BAD = 0.1
_FEWEST_JUDGED = 10  # values of a signal
_GOOD_BUT_WRONG = 0.01
_MODES: dict[Mode, str] = {"filtered": "Filtered", "withheld": f"Withheld {AHEAD}", "open loop": "Open loop"}

Table = list[tuple[str, ...]]


def errors_table(scores: Scores) -> Table:
    """In the model's units."""
    modes = [mode for mode in _MODES if any(key[1] == mode for key in scores.errors)]
    rows: Table = [
        ("Signal", "Values", *(cell for m in modes for cell in (f"{_MODES[m]}: RMSE", "coverage")))
    ]
    for signal in dict.fromkeys(signal for signal, _ in scores.errors):
        found = [scores.errors.get((signal, mode)) for mode in modes]
        cells = [(f"{e.rmse:.3g}", percent(e.within_band / e.count)) if e else ("", "") for e in found]
        rows.append(
            (signal, str(max(e.count for e in found if e)), *(cell for pair in cells for cell in pair))
        )
    return rows


def flags_table(site: Site, scores: Scores) -> Table:
    rows: Table = [("Sensor", "Flagged", "Injected step", "Caught")]
    for name in site.config.sensors:
        tried = scores.injected[name]
        faults = (
            (f"{scores.fault_sizes[name]:.3g}", f"{scores.caught[name]} of {tried}") if tried else ("", "")
        )
        rows.append((name, percent(scores.flagged[name] / max(scores.samples, 1)), *faults))
    return rows if scores.injected.total() else [row[:2] for row in rows]


def shortcomings(
    site: Site,
    scores: Scores,
    remedy: str = "calibrate on runs like this one",
    excused: Mapping[str, float] | None = None,
) -> Iterator[str]:
    """A site that has none has passed. `excused` is the share of flags that known outliers explain."""
    if not any(e.count >= _FEWEST_JUDGED for (_, mode), e in scores.errors.items() if mode == "withheld"):
        yield f"no signal has {_FEWEST_JUDGED} values to judge the band by; give a longer run"
    if scores.bad > _MOST_BAD * scores.samples:
        yield f"an output is Bad on {percent(scores.bad / scores.samples)} of the samples; `replay` says why"
    for (signal, mode), errors in scores.errors.items():
        # A filter follows its own readings, and their flags say when it does not.
        if (
            errors.count < _FEWEST_JUDGED
            or mode == "open loop"
            or (mode == "filtered" and signal in site.config.sensors)
        ):
            continue
        if (coverage := scores.coverage(signal, mode)) < LEAST_COVERAGE:
            when = "while the readings are withheld" if mode == "withheld" else "of the time"
            yield f"the 95 % band holds {signal} only {percent(coverage)} {when}; {remedy}"
        elif errors.good_but_wrong > _GOOD_BUT_WRONG * errors.count:
            yield f"{errors.good_but_wrong} Good values are over 4 Sigma from {signal}; check the model there"
    for name in site.config.sensors:
        if (share := scores.flagged[name] / max(scores.samples, 1)) > MOST_FLAGGED + (excused or {}).get(
            name, 0.0
        ):
            yield f"{name} is flagged on {percent(share)} of the samples; if it was healthy, {remedy}"
        if 2 * scores.caught[name] < scores.injected[name]:
            yield (
                f"most steps of {FAULT_SIZE:g} standard deviations in {name} go unflagged; "
                "check `[flags]`, or add a second sensor"
            )


def percent(share: float) -> str:
    return f"{100 * share:.1f} %"
