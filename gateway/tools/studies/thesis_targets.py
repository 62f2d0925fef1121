"""What the estimators of the thesis are meant to reach, and whether a run of the study did."""

from collections.abc import Iterator, Mapping

from gateway.tools.studies.report import target
from gateway.tools.studies.thesis_cases import AGS, CONSTRAINED, EMHE, FAILING, HIDDEN, MHE, PARTS, STANDARD
from gateway.tools.studies.thesis_trials import Score

_RMHE = "RMHE ±6"


def targets(found: Mapping[str, Mapping[str, Score]]) -> Iterator[list[str]]:
    """A row for each target whose trial was run."""
    if scores := found.get("linear"):
        for name, most in (("x1", 0.35), ("x2", 0.04)):
            yield target(
                f"Linear example: AGS-EKF's error in {name}", [scores[AGS.label].mean_square(name)], most
            )
    for trial in (name for name in ("gas 5", "otto 5", "styrene") if name in found):
        cost = found[trial][CONSTRAINED.label].cost(found[trial][STANDARD.label])
        yield target(f"Constrained AGS-EKF's cost in EKF steps ({_PLANTS[trial]})", [cost], 3)
    for trial in (name for name in ("noisy sensors", "separator") if name in found):
        costs = [s.cost(found[trial][MHE.label]) for label, s in found[trial].items() if "RMHE" in label]
        yield target(f"RMHE's cost in MHE steps, in its dearest form ({_PLANTS[trial]})", [max(costs)], 1.5)
    if scores := found.get("gas 7"):
        gains = [scores[MHE.label].mean_square(n) / scores[EMHE.label].mean_square(n) for n in ("pA", "pB")]
        yield target("Gas-phase reactor: MHE's error over EMHE's, in pA and pB", gains, 10, at_least=True)
    if scores := found.get("noisy sensors"):

        def ratios(during: slice) -> list[float]:
            return [
                scores[_RMHE].mean_square(n, during) / scores[MHE.label].mean_square(n, during)
                for n in HIDDEN
            ]

        what = "in xw, xb and xr"
        gains = [1 / ratio for ratio in ratios(FAILING)]
        yield target(f"Sensor failure: MHE's error over RMHE's, {what}", gains, 3, at_least=True)
        for part, during in PARTS.items():
            if during != FAILING:
                yield target(f"Part {part}: RMHE's error over MHE's, {what}", ratios(during), 1.2)


_PLANTS = {
    "gas 5": "gas-phase reactor",
    "otto 5": "Williams-Otto",
    "styrene": "styrene",
    "noisy sensors": "wastewater",
    "separator": "separator",
}
