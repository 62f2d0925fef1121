"""The kinds of `[estimator]`. A new one is a subclass of `EstimatorTable`, named in `ESTIMATORS`.

A table also accepts the keys of every other kind, so that `kind` alone switches between them.
"""

import copy
import functools
from collections.abc import Iterator
from typing import Any, Literal, cast

from pydantic import Field, create_model

from gateway.site.documents import Problem, Table
from gateway.site.estimator_kinds import collocation, gaussian_sum, kalman, moving_horizon, particle
from gateway.site.estimator_kinds.common import EstimatorTable
from gateway.site.kinds import Kinds, names_of

ESTIMATORS = Kinds[EstimatorTable](
    moving_horizon.MovingHorizonTable,
    moving_horizon.RobustTable,
    kalman.ExactTable,
    kalman.ExtendedTable,
    kalman.TruncatedTable,
    kalman.UnscentedTable,
    gaussian_sum.GaussianSumTable,
    gaussian_sum.MergedSumTable,
    particle.ParticleTable,
    kalman.LeastSquaresTable,
    kalman.AlgebraicTable,
    collocation.CollocationTable,
)
_DEFAULT = "mhe"
_KIND = (
    "[Which to choose](choosing.md). A key that belongs to another kind is ignored with a warning, so this "
    "alone switches between them. `emhe` is another name for `mhe`, and `ags_ekf` for `ekf`."
)


def estimator_table(given: Any) -> EstimatorTable:
    kind = given.get("kind", _DEFAULT) if isinstance(given, dict) else _DEFAULT
    chosen = ESTIMATORS.by_name.get(str(kind), ESTIMATORS.by_name[_DEFAULT])
    return _with_every_key(chosen, *ESTIMATORS.tables).model_validate(given)


def changed(table: EstimatorTable, **keys: Any) -> EstimatorTable:
    return estimator_table(table.model_dump(exclude_unset=True) | keys)


def foreign_keys(table: EstimatorTable) -> Iterator[Problem]:
    for key in sorted(table.model_fields_set - ESTIMATORS.by_name[table.kind].model_fields.keys()):
        owners = ", ".join(name for name, other in ESTIMATORS.by_name.items() if key in other.model_fields)
        yield f"estimator.{key}", f"has no effect on {table.kind}, as it belongs to {owners}; remove it"


def table_of_every_key() -> type[Table]:
    """For the manual and for editors. Each key says which kinds it belongs to."""
    fields = _fields(*ESTIMATORS.tables)
    for key in fields.keys() - EstimatorTable.model_fields.keys():
        owners: dict[str | None, list[str]] = {}
        for name, table in ESTIMATORS.by_name.items():
            if key in table.model_fields:
                owners.setdefault(table.model_fields[key].description, []).append(f"`{name}`")
        fields[key][1].description = " ".join(f"{', '.join(names)}: {text}" for text, names in owners.items())
    about = "[Estimators](estimators.md) explains the choices."
    return create_model("EstimatorTable", __base__=Table, __doc__=about, **fields)


@functools.cache
def _with_every_key(chosen: type[EstimatorTable], *tables: type[EstimatorTable]) -> type[EstimatorTable]:
    others = {
        key: field
        for key, field in _fields(*tables).items()
        if key == "kind" or key not in chosen.model_fields
    }
    made: Any = create_model(chosen.__name__, __base__=chosen, **others)
    made.__reduce__ = lambda self: (estimator_table, (self.model_dump(exclude_unset=True),))
    return cast(type[EstimatorTable], made)


def _fields(*tables: type[EstimatorTable]) -> dict[str, Any]:
    kinds = tuple(name for table in tables for name in names_of(table))
    fields: dict[str, Any] = {"kind": (Literal[kinds], Field(_DEFAULT, description=_KIND))}
    for table in tables:
        for key, field in table.model_fields.items():
            fields.setdefault(key, (field.annotation, copy.copy(field)))
    return fields
