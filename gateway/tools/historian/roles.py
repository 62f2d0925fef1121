"""What each column of a table is, by its labels and by what it holds."""

import functools
import re
from collections.abc import Collection

from gateway.tools.historian import dates, headings
from gateway.tools.historian.cells import is_number, is_quality, is_value, is_verdict
from gateway.tools.historian.header import Header
from gateway.tools.historian.headings import Names
from gateway.tools.historian.stated_units import without_unit

_HINT_OF_QUALITY = re.compile(r"qual|stat|sts|(?:^|_)q$")


class Roles:
    def __init__(self, header: Header, names: Names, good_quality: Collection[str]) -> None:
        self._header, self._good = header, good_quality
        self._headings, self._mostly, self._all = header.headings, header.mostly, range(header.width)
        self.plain = [headings.plain(without_unit(heading)) for heading in self._headings]
        self.matches = [names.matches(heading) for heading in self._headings]
        self.roles = [self._role(i) for i in self._all]
        self.dated = {i for i in self._all if self._mostly(dates.is_date, i) and not self.numeric(i)}
        self.days = [i for i in self._all if self._is_day_alone(i)]
        """The columns of dates without a time of day."""
        self.clocks = [i for i in self._all if self._mostly(dates.is_time_of_day, i)]
        self.qualities = [i for i in self._all if self._is_quality_column(i)]
        self._stems = {
            i: stem
            for i in self._all
            if self.roles[i] is None and i not in self.dated and i not in self.qualities
            if (stem := re.sub(r"_(?:valuey?|pv)$", "", self.plain[i]))
        }
        self.owner = functools.cache(self._owner)

    def texts(self) -> list[int]:
        def is_text(cell: str) -> bool:
            return not (is_value(cell) or dates.is_time(cell) or is_verdict(cell))

        return [i for i in self._all if self.roles[i] in (None, "tag") and self._mostly(is_text, i)]

    def _owner(self, column: int) -> int | None:
        """The column that this one tells about, as `Flow_Q` does about `Flow`."""
        found = [
            i for i, stem in self._stems.items() if i != column and f"_{stem}_" in f"_{self.plain[column]}_"
        ]
        return max(found, key=lambda i: (len(self._stems[i]), -abs(column - 0.5 - i)), default=None)

    def subrole(self, column: int) -> str | None:
        labels = [*self._header.below(column), *re.findall(r"[(\[](\w+)[)\]]$", self._headings[column])]
        roles = map(headings.role, labels)
        return next((role for role in roles if role in ("time", "quality", "value")), None)

    def parts(self, column: int) -> list[str]:
        return [match.role for match in self.matches[column]]

    def numeric(self, column: int) -> bool:
        return self._mostly(is_number, column)

    def _role(self, column: int) -> str | None:
        """From its heading, or from a further header row."""
        role, below = headings.role(self._headings[column]), self.subrole(column)
        if matches := self.matches[column]:  # `t` may be the time, beside a temperature `T`
            return None if min(matches).closeness == 0 else role
        if below == "time" and self.numeric(column):
            return role if role == "date" else below
        return role or (below if below in ("time", "quality") else None)

    def _is_day_alone(self, column: int) -> bool:
        may_be = column in self.dated or self.roles[column] == "date"
        return may_be and self._mostly(lambda cell: ":" not in cell and dates.is_date(cell), column)

    def _is_quality_column(self, column: int) -> bool:
        cells, good = self._header.cells(column, None), self._good
        if not self._headings[column] and self._mostly(is_quality, column):
            return True
        if self.roles[column] in ("quality", "validity"):
            # In a wide file, a lone `Status` is as likely the machine's.
            vague = self.plain[column] == "status" and not {"tag", "value"} & {*self.roles}
            return not vague or bool(good) or self._mostly(is_quality, column)
        if _HINT_OF_QUALITY.search(self.plain[column]):
            coded = "192" in cells and all(map(str.isdigit, cells)) and len({*cells}) < 10
            return coded or self._mostly(is_verdict, column) or not {*good}.isdisjoint(cells)
        return self._mostly(is_verdict, column) and any(cell.lower().startswith("good") for cell in cells)
