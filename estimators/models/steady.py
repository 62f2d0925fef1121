"""A start that takes the plant to be at rest."""

import numpy as np

from estimators.interface import Array, Estimate
from estimators.native.buffers import Evaluator

_MOST_STEPS = 60
_GROWTH = 2.0
_SETTLED = 1e-9  # of a state's typical size


@np.errstate(all="ignore")
def at_rest(
    slopes: Evaluator, guess: Estimate, inputs: Array, count: int, scale: Array, period: float
) -> Estimate | None:
    """The steady state to which the first `count` states of `guess` drift, or None if there is none.

    `slopes` gives the rates and their Jacobian. Implicit steps of growing length follow the plant at first,
    and end as Newton's method. The parameters' doubt carries over to the states, on top of their own.
    """
    mean, size = guess.mean.copy(), len(guess.mean)
    for number in range(_MOST_STEPS):
        rates, jacobian = slopes(mean, inputs)
        own, others = np.hsplit(jacobian.reshape(size, size)[:count], [count])
        try:
            step = np.linalg.solve(np.eye(count) / (period * _GROWTH**number) - own, rates[:count])
            mean[:count] += step
            if (np.abs(step) <= _SETTLED * scale[:count]).all():
                carried = np.eye(size)
                carried[:count, count:] = -np.linalg.solve(own, others)
                covariance = carried @ guess.covariance @ carried.T
                return Estimate(mean, covariance) if np.isfinite(covariance).all() else None
        except np.linalg.LinAlgError:
            return None
    return None
