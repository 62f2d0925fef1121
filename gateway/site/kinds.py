"""Tables among which the key `kind` chooses."""

import functools
import operator
from typing import Any, Generic, TypeVar, get_args

from gateway.site.documents import NOT_A_TABLE, Table

_Table = TypeVar("_Table", bound=Table)


class Kinds(Generic[_Table]):
    """Each table names its kinds in the `Literal` of its own `kind`."""

    def __init__(self, *tables: type[_Table]) -> None:
        self.tables = list(tables)

    @property
    def by_name(self) -> dict[str, type[_Table]]:
        return {name: table for table in self.tables for name in names_of(table)}

    def union(self) -> Any:
        return functools.reduce(operator.or_, self.tables)

    def validate(self, given: Any) -> _Table:
        if not isinstance(given, dict):
            raise ValueError(NOT_A_TABLE)
        if "kind" not in given:
            raise ValueError("has no `kind`; add one")
        if (table := self.by_name.get(str(given["kind"]))) is None:
            choices = ", ".join(map(repr, self.by_name))
            raise ValueError(f"has an unknown `kind`, {given['kind']!r:.70}; choose from {choices}")
        return table.model_validate(given)


def names_of(table: type[Table]) -> tuple[str, ...]:
    return get_args(table.model_fields["kind"].annotation)
