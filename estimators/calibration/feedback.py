"""Whether a controller moved an input in answer to the readings, which misleads a free run."""

import numpy as np
from scipy import stats

from estimators.calibration.predictor import Innovations, Predictor

_OWN_PAST, _ANSWERS_WITHIN = 6, 3  # samples
_CHANCE = 1e-6
_LEAST_SHARE = 0.05  # of the variance of an input's unforeseen moves


def fed_back(predictor: Predictor, found: Innovations) -> list[str]:
    """The inputs whose moves the last innovations foretell, beyond their own past: Granger's test."""
    surprises = np.clip(np.nan_to_num(found.scores), -3, 3)
    inputs, names = np.vstack([stretch.inputs for stretch in predictor.stretches]), []
    rows = np.concatenate(
        [np.arange(a + _OWN_PAST + 1, b) for a, b in zip(predictor.edges, predictor.edges[1:], strict=False)]
    )
    answers = np.column_stack([surprises[rows - ago] for ago in range(_ANSWERS_WITHIN)])
    spare = len(rows) - _OWN_PAST - answers.shape[1] - 1
    for variable, column in zip(predictor.system.model.inputs, inputs.T, strict=False):
        moves = np.diff(column, prepend=column[0])
        if spare < 20 or not (limit := np.quantile(np.abs(moves), 0.97)):
            continue
        moves = np.clip(moves, -limit, limit) / limit  # steps of a set-point would drown the rest
        own = np.column_stack([np.ones(len(rows)), *(moves[rows - ago] for ago in range(1, _OWN_PAST + 1))])
        without, with_answers = (
            ((moves[rows] - known @ np.linalg.lstsq(known, moves[rows])[0]) ** 2).sum() + 1e-9
            for known in (own, np.column_stack([own, answers]))
        )
        ratio = (without / with_answers - 1) * spare / answers.shape[1]
        if 1 - with_answers / without > _LEAST_SHARE and stats.f.sf(ratio, answers.shape[1], spare) < _CHANCE:
            names.append(variable.name)
    return names
