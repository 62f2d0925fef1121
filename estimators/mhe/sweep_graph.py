"""The twin of sweep.c for a machine without a compiler: the same steps as one graph of matrix operations.

CasADi runs a node in a small part of the time that a NumPy call takes, and skips the Jacobians' zeros.
"""

from typing import NamedTuple

import casadi as ca

from estimators.interface import Expression
from estimators.kalman import JOSEPH_ABOVE
from estimators.models.system import System

INPUTS = (
    "arrival_covariance",
    "gaps",
    "process_variance",
    "transitions",
    "observations",
    "force",
    "stiffness",
    "pin_force",
    "pin_stiffness",
)
OUTPUTS = ("step", "adjoints", "pin_reaction", "spread", "covariance", "next_gap", "next_covariance")


class _Updates(NamedTuple):
    """What the backward pass needs of one stage's readings, with a column or an entry for each."""

    crosses: Expression
    pulls: Expression
    softened: Expression


def sweep_graph(system: System, stages: int, *, pinned: bool) -> ca.Function:
    """INPUTS -> OUTPUTS, each laid out as the NumPy array of that name."""
    size, sensors = len(system.states), len(system.sensors)
    pattern = system.sparse_transition.sparsity_out(1)
    predict, carry_back = _transition_steps(pattern)
    absorb, react = _reading_steps(system.expected.jac_sparsity(0, 0), pinned)
    arrival = ca.MX.sym("arrival", size, size)
    per_state, per_sensor = ca.Sparsity.dense(size), ca.Sparsity.dense(sensors)
    blocks = [
        *[per_state] * 2,
        pattern,
        ca.Sparsity.dense(size, sensors),
        *[per_sensor] * 2,
        *[per_state] * 2,
    ]
    counts = [stages - (name == "transitions") for name in INPUTS[1:]]
    arguments = [ca.MX.sym("a", ca.repmat(block, 1, n)) for block, n in zip(blocks, counts, strict=True)]
    gaps, variances, transitions, observations, *loads = (
        ca.horzsplit_n(argument, count) for argument, count in zip(arguments, counts, strict=True)
    )

    mean, covariance = gaps[0], arrival
    means, covariances, spreads, updates = [], [], [], []
    for k in range(stages):
        if k:
            mean, covariance = predict(mean, covariance, transitions[k - 1], gaps[k], variances[k])
        if k == 1:
            next_arrival = [mean, covariance]
        mean, covariance, spread, *kept = absorb(mean, covariance, observations[k], *(v[k] for v in loads))
        means.append(mean)
        covariances.append(covariance)
        spreads.append(spread)
        updates.append(kept)

    adjoint, backwards = ca.MX.zeros(size), []
    for k in reversed(range(stages)):
        step = ca.mac(covariances[k], adjoint, means[k])
        adjoint, pin_reaction = react(adjoint, observations[k], *updates[k])
        backwards.append((step, adjoint, pin_reaction))
        if k:
            adjoint = carry_back(adjoint, transitions[k - 1])
    staged = [*zip(*reversed(backwards), strict=True), spreads]
    results = [*(ca.horzcat(*values) for values in staged), covariance, *next_arrival]
    return ca.Function("sweep", [arrival, *arguments], results)


def _transition_steps(pattern: ca.Sparsity) -> tuple[ca.Function, ca.Function]:
    size = pattern.size1()
    mean, gap, variance, adjoint = (ca.MX.sym(name, size) for name in ("mean", "gap", "variance", "adjoint"))
    covariance, turned = ca.MX.sym("covariance", size, size), ca.MX.sym("transition", pattern)
    half = ca.mac(covariance, turned, ca.MX.zeros(size, size))
    carried = ca.mac(half.T, turned, ca.densify(ca.diag(variance)))
    predicted = [ca.mac(mean.T, turned, gap.T).T, (carried + carried.T) * 0.5]
    return (
        ca.Function("predict", [mean, covariance, turned, gap, variance], predicted),
        ca.Function("carry_back", [adjoint, turned], [ca.mac(turned, adjoint, ca.MX.zeros(size))]),
    )


def _reading_steps(pattern: ca.Sparsity, pinned: bool) -> tuple[ca.Function, ca.Function]:
    sensors, size = pattern.shape
    before = [ca.MX.sym("mean", size), ca.MX.sym("covariance", size, size)]
    stored = ca.MX.sym("observations", size, sensors)
    loads = [ca.MX.sym("load", count) for count in (sensors, sensors, size, size)]
    rows = ca.horzsplit(ca.project(stored, pattern.T)) + (ca.horzsplit(ca.MX.eye(size)) if pinned else [])
    forces, stiffnesses = (ca.vertsplit(ca.vertcat(*loads[i::2])) for i in range(2))

    (mean, covariance), spreads, kept = before, [], []
    for row, force, stiffness in zip(rows, forces, stiffnesses, strict=False):
        cross = ca.mac(covariance, row, ca.MX.zeros(size))
        spread = ca.fmax(ca.dot(row, cross), 0)
        damping = 1 / (1 + stiffness * spread)
        pull, softened = (force - stiffness * ca.dot(row, mean)) * damping, stiffness * damping
        mean = mean + cross * pull
        covariance = ca.rank1(covariance, -softened, cross, cross)
        lost = ca.mac(covariance, row, cross * -damping)
        covariance = ca.rank1(covariance, -softened * (stiffness * spread > JOSEPH_ABOVE), lost, cross)
        spreads.append(spread)
        kept.append((cross, pull, softened))
    results = [mean, covariance, ca.vertcat(*spreads[:sensors])]
    results += [ca.horzcat(*values) for values in zip(*kept, strict=True)]
    absorb = ca.Function("absorb", [*before, stored, *loads], [ca.densify(result) for result in results])

    later = ca.MX.sym("adjoint", size)
    updates = _Updates(*(ca.MX.sym("update", height, len(rows)) for height in (size, 1, 1)))
    adjoint, reactions = later, []
    for row, cross, pull, softened in reversed(list(zip(rows, *map(ca.horzsplit, updates), strict=True))):
        reactions.append(pull - softened * ca.dot(cross, adjoint))
        adjoint = ca.mac(row, reactions[-1], adjoint)
    pin_reaction = ca.vertcat(*reversed(reactions[:size])) if pinned else ca.MX.zeros(size)
    return absorb, ca.Function("react", [later, stored, *updates], [ca.densify(adjoint), pin_reaction])
