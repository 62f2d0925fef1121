"""Tables in plain text."""

from collections.abc import Sequence


def lines(table: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]


def print_tables(*tables: Sequence[Sequence[str]]) -> None:
    """Those that have more than a heading."""
    for table in tables:
        if len(table) > 1:
            print(*lines(table), sep="\n", end="\n\n", flush=True)
