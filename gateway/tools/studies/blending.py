"""Estimating the inlets of a five-stream blender: the comparison of Abonyi, and its targets."""

import functools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import lsq_linear

from estimators.filters.limits import Limits
from estimators.interface import Array, Estimate
from estimators.models.system import System
from gateway.errors import BadInput
from gateway.site.site import Site
from gateway.tools.studies.contender import Contender
from gateway.tools.studies.report import Report, target
from gateway.tools.studies.runs import in_parallel, shipped_site, without_bounds

SAMPLES, LONG_RUN = 300, 100_000

_WINDOW = 33  # as long as a forgetting factor of 0.97 remembers
_FLOWS_VARY = 0.3
_STEPS = ((100, 1, 1.1), (200, 3, 0.9))  # the sample, the stream and its factor
_TIED = ('model.constraints.tied="u1 + u3 == 0.4"', 'model.constraints.ordered="u5 - u4 >= 0.05"')


@dataclass(frozen=True)
class Method:
    label: str
    kind: str
    bounded: bool
    sets: tuple[str, ...] = ()


RLS, RLS_QP = Method("RLS", "rls", False), Method("RLS-QP", "rls", True)
KALMAN = Method("Kalman filter", "ekf", False, ("estimator.excitation=0",))
TIED = Method("RLS-QP with an equality and an inequality more", "rls", True, _TIED)
METHODS = (
    Method("LS", "window", False),
    Method("LS-QP", "window", True),
    RLS,
    RLS_QP,
    KALMAN,
    Method("Kalman filter within the bounds", "ekf", True),
    TIED,
)


@dataclass(frozen=True)
class Data:
    """A row for each sample. Flows and contents hold until the next."""

    flows: Array
    contents: Array
    outlet: Array


@dataclass(frozen=True)
class Outcome:
    estimates: Array
    sigmas: Array
    excited: Array
    violations: int
    seconds: float
    """CPU time for a step."""

    def score(self, data: Data) -> float:
        """J, equation 16."""
        return float(np.sqrt(np.mean((self.estimates / data.contents - 1) ** 2, axis=0)).sum())


def study(report: Report) -> None:
    site = shipped_site("blending", *report.overrides, *_TIED)  # a faulty --set is reported before any work
    if site.config.model.kind != "mixing_tank" or len(site.system.states) != 1 + len(
        site.system.usual_inputs
    ):
        raise BadInput(
            "--set: the study needs the mixing tank with no other unknowns; leave that key as it is"
        )
    report.begin(
        "# Inlets of a blender, simulated\n\nJ is the sum over the five streams of the relative root mean "
        f"square error, here over {SAMPLES} samples and {report.seeds} seeds. The paper gives no "
        "concentrations or flows, and its own J only as a picture, so the plant is a stand-in and only the "
        "order can be compared."
    )
    runs = in_parallel(
        "Seeds", {s: functools.partial(compared, s, report.overrides) for s in range(report.seeds)}
    )
    scores = {m: np.array([found[m].score(data) for data, found in runs.values()]) for m in METHODS}
    costs = {
        m: float(np.median([f[m].seconds / f[KALMAN].seconds for _, f in runs.values()])) for m in METHODS
    }
    violations = {m: sum(found[m].violations for _, found in runs.values()) for m in METHODS}
    rows = [
        [m.label, f"{j.mean():.3f}", f"{j.min():.3f} to {j.max():.3f}", str(violations[m]), f"{costs[m]:.2f}"]
        for m, j in scores.items()
    ]
    report.table(
        "Figure 3: J", ["Method", "Mean", "Range", "Samples beyond a limit", "Cost in Kalman steps"], rows
    )
    report.say(" ".join(_ordering(scores, runs[0][0])))

    samples = round(LONG_RUN * min(report.seeds / 20, 1.0))
    plain = replace(RLS_QP, sets=("estimator.excitation=0",))
    jobs = {m: functools.partial(on_constant_flows, m, samples, report.overrides) for m in (RLS_QP, plain)}
    paused, unpaused = in_parallel("Constant flows", jobs).values()
    after = int(np.flatnonzero(paused.excited)[-1]) + 1 - SAMPLES if paused.excited.any() else 0
    growth = float((paused.sigmas[samples // 2 :] / paused.sigmas[SAMPLES + after]).max())
    report.say(
        f"## Constant flows\n\nThe flows stop varying, for {samples:,} samples. Forgetting pauses {after} "
        f"samples later, and the largest sigma is {paused.sigmas[SAMPLES:].max():.3g}. Without the pause it "
        f"reaches {unpaused.sigmas.max():.3g}, where a last safeguard stops it."
    )
    broken = violations[RLS_QP] + violations[TIED] + paused.violations
    targets = [
        target("Samples on which RLS-QP breaks a constraint", [broken], 0),
        target(f"Any sigma in the later half of {samples:,} samples, over that at the pause", [growth], 1),
        target("RLS-QP's cost in Kalman steps (the paper: 28)", [costs[RLS_QP]], 3),
    ]
    report.table("Targets", ["Target", "Measured", "Met"], targets)
    _plot(report, *runs[0])


def simulated(site: Site, seed: int, varying: int = SAMPLES, constant: int = 0) -> Data:
    """Equations 2 and 3, with the disturbance of equation 15. Its drift stops when the flows do."""
    system, random, count = site.system, np.random.default_rng(seed), varying + constant
    flows = np.tile(system.usual_inputs, (count, 1))
    flows[:varying] *= 1 + random.uniform(-_FLOWS_VARY, _FLOWS_VARY, flows[:varying].shape)
    contents, k = np.tile(system.usual_state[1:], (count, 1)), np.arange(count)
    for start, stream, factor in _STEPS:
        contents[start:, stream] *= factor
    errors = 0.001 * (1.5 + np.minimum(k, varying) / 150 + np.sin(k / 13.6) + random.standard_normal(count))
    mixed = ((flows * contents).sum(axis=1)[:-1] + errors[1:]) / flows.sum(axis=1)[:-1]
    outlet = [float(system.usual_state[0])]
    for kept, inlet in zip(_kept(site, flows).tolist(), mixed.tolist(), strict=False):
        outlet.append(kept * outlet[-1] + (1 - kept) * inlet)
    return Data(flows, contents, np.array(outlet))


def compared(
    seed: int, overrides: Sequence[str] = (), methods: Sequence[Method] = METHODS
) -> tuple[Data, dict[Method, Outcome]]:
    data = simulated(shipped_site("blending", *overrides), seed)
    return data, {method: estimated(method, data.flows, data.outlet, overrides) for method in methods}


def on_constant_flows(method: Method, samples: int, overrides: Sequence[str] = ()) -> Outcome:
    data = simulated(shipped_site("blending", *overrides), 0, constant=samples)
    return estimated(method, data.flows, data.outlet, overrides)


def estimated(method: Method, flows: Array, outlet: Array, overrides: Sequence[str]) -> Outcome:
    """As in the paper, the loss is least squares."""
    site = shipped_site("blending", "estimator.loss=least_squares", *overrides, *method.sets)
    system = site.system if method.bounded else without_bounds(site.system)
    if method.kind == "window":
        started = time.process_time()
        found, seconds = list(_windowed(site, system, flows, outlet)), time.process_time() - started
    else:
        found, seconds = _recursive(site, system, method.kind, flows, outlet)
    seconds /= len(found)
    means, limits = np.array([estimate.mean for estimate, _ in found]), Limits(site.system)
    broken = ((means < site.system.lower) | (means > site.system.upper)).any(axis=1)
    broken |= [not limits.met(mean, inputs) for mean, inputs in zip(means, flows, strict=True)]
    sigmas = np.sqrt(np.abs([estimate.covariance.diagonal()[1:] for estimate, _ in found]))
    return Outcome(
        means[:, 1:], sigmas, np.array([excited for _, excited in found]), int(broken.sum()), seconds
    )


def _recursive(
    site: Site, system: System, kind: str, flows: Array, outlet: Array
) -> tuple[list[tuple[Estimate, bool]], float]:
    """Each estimate with whether it was excited, and the seconds that they took."""
    prior = system.prior(flows[0], outlet[:1]) or system.usual_estimate
    keys = {"kind": kind, "as_printed": True} if kind == "ekf" else {"kind": kind}  # the cheapest baseline
    contender, found = Contender(site, keys, system, None, prior), []
    for k in range(len(outlet)):
        estimate = contender.step(flows[max(k - 1, 0)], outlet[k : k + 1], flows[max(k - 1, 0)])
        if contender.failures:
            raise BadInput(f"--set: {kind} fails on the blender: {contender.failures[0]}")
        found.append((estimate, contender.sample is not None and contender.sample.excited))
    return found, contender.seconds


def _windowed(site: Site, system: System, flows: Array, outlet: Array) -> Iterator[tuple[Estimate, bool]]:
    """It keeps to the nominal values until its window is full, as fewer rows would do far worse."""
    kept, usual = _kept(site, flows)[:-1], system.usual_estimate
    inflows = (outlet[1:] - kept * outlet[:-1]) / (1 - kept) * flows.sum(axis=1)[:-1]
    for k in range(len(outlet)):
        contents, rows = usual.mean[1:], slice(k - _WINDOW, k)
        if k >= _WINDOW:
            bounds = system.lower[1:], system.upper[1:]
            contents = np.clip(lsq_linear(flows[rows], inflows[rows], bounds, method="bvls").x, *bounds)
        yield replace(usual, mean=np.r_[outlet[k], contents]), True


def _kept(site: Site, flows: Array) -> Array:
    """The share of the tank's contents that outlasts each period."""
    return np.asarray(
        np.exp(-flows.sum(axis=1) * site.config.period / getattr(site.config.model, "volume", 1.0))
    )


def _ordering(scores: dict[Method, Array], data: Data) -> Iterator[str]:
    plain, constrained = METHODS[:2]
    for better, worse in (
        (constrained, plain),
        (RLS, plain),
        (RLS_QP, RLS),
        (RLS_QP, constrained),
        (RLS_QP, KALMAN),
    ):
        verdict = "so do we" if scores[better].mean() < scores[worse].mean() else "we do NOT"
        wins = int((scores[better] < scores[worse]).sum())
        seeds = f"{wins} of {len(scores[worse])} seeds"
        yield f"The paper has {better.label} ahead of {worse.label}, and {verdict} ({seeds})."
    nominal = np.sqrt(np.mean((data.contents[0] / data.contents - 1) ** 2, axis=0)).sum()
    yield (
        f"Holding the nominal values would score {nominal:.3f}: the disturbance is as large as the steps, so "
        "in this case a method gains by moving little."
    )


def _plot(report: Report, data: Data, found: dict[Method, Outcome]) -> None:
    with report.plot("blending", "Inlets of the blender", 3, 2) as panels:
        for stream, panel in enumerate(panels[:-1]):
            panel.plot(data.contents[:, stream], "k--", label="Truth")
            for method in (RLS, RLS_QP, KALMAN):
                panel.plot(found[method].estimates[:, stream], label=method.label)
            panel.set_ylabel(f"u{stream + 1}")
        panels[-1].plot(data.outlet, color="0.4")
        panels[-1].set_ylabel("Outlet")
