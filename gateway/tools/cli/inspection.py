"""`inspect`: how each table of some data files is understood."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from gateway.errors import BadInput
from gateway.site.data_schema import DataTable
from gateway.tools.cli.progress import progress_bars, reading
from gateway.tools.commissioning.inspection import Inspection, Signal, inspect_files
from gateway.tools.historian.layout import Layout

_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_HEADINGS = ["Column", "Heading or tag", "Role", "Unit", "Values", "Unusable", "Lowest", "Highest", "Gaps"]


def show_files(paths: Sequence[Path], options: DataTable) -> None:
    with progress_bars() as progress, reading(progress):
        inspections = list(inspect_files(paths, options))
    readable = {each.table.sheet.path for each in inspections if each.source and not each.fault}
    for each in inspections:
        aside = [str(each.fault)] if each.fault and each.table.sheet.path in readable else []
        print(*map(_printable, [*_described(each), *aside]), sep="\n", end="\n\n", flush=True)
    if faults := [
        str(each.fault) for each in inspections if each.fault and each.table.sheet.path not in readable
    ]:
        raise BadInput(*faults)


def _described(inspection: Inspection) -> Iterator[str]:
    table, source, steps = inspection.table, inspection.source, inspection.steps
    yield table.name
    if source is None:
        yield f"  Lines {table.first} to {table.last} hold no column of values that can be read."
        return
    layout = source.layout
    shape = "Wide, a column per variable" if layout.tag is None else "Long, a row per value"
    separated = (
        f", separated by {_SEPARATORS[table.separator]}" if table.separator and table.width > 1 else ""
    )
    header = f"the header is line {layout.header.line}" if any(layout.header.headings) else "it has no header"
    yield f"  Layout   {shape}{separated}; {header}, and the rows end at line {table.last:,}"
    if not layout.groups[0].time:
        yield f"  Time     None; {steps.times:,} rows"
    elif not inspection.fault:
        label, (shortest, longest) = inspection.timeline.label, steps.extremes
        seconds = "" if inspection.timeline.dated else " s"
        yield f"  Time     {label(0)} to {label(inspection.duration)}{seconds}; {steps.times:,} times"
        spread = f", from {shortest:g} to {longest:g} s" if shortest < longest else ""
        yield f"  Spacing  {steps.usual:g} s{spread}"
    rows = [_HEADINGS, *_columns(inspection, layout)]
    widths = [max(len(row[i]) for row in rows if i < len(row)) for i in range(len(_HEADINGS))]
    yield ""
    yield from ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    remarks = [*inspection.remarks, *([str(inspection.untimed)] if inspection.untimed else [])]
    yield from ("", *remarks) if remarks else ()


def _columns(inspection: Inspection, layout: Layout) -> Iterator[list[str]]:
    roles = {layout.tag: "tag", layout.unit: "unit", layout.wincc_days: "time again"}
    for group in layout.groups:
        roles |= {group.milliseconds: "milliseconds"}
        roles |= zip(group.time, ("date", "time of day") if group.time[1:] else ("time",), strict=False)
        for column in group.columns:
            roles |= {column.quality: "quality", column.stamp: "source time", column.value: "value"}
    given = inspection.source.wanted.options.columns if inspection.source else {}
    named = {s.column: (name, s) for name, s in inspection.signals.items()}
    for i in range(layout.header.width):
        row = [
            str(i + 1),
            layout.header.label(i),
            roles.get(i, "not read" if layout.header.cells(i) else "empty"),
        ]
        if i in named:
            row[2] += f" of {named[i][0]}" * (named[i][0] in given)
            row += _figures(inspection, named[i][1])
        yield row
    for signal in inspection.signals.values():
        if signal.column is None:
            yield ["", signal.label[:80], "value", *_figures(inspection, signal)]


def _figures(inspection: Inspection, signal: Signal) -> list[str]:
    steps = signal.steps
    counts = [] if inspection.fault else [f"{steps.times:,}", f"{signal.unusable:,}"]
    unit = signal.unit or signal.unknown_unit
    if not steps.times:
        return [unit, *counts]
    counted = "rows" if inspection.source and not inspection.source.layout.groups[0].time else "s"
    gaps = f"{steps.gaps:,}, up to {steps.extremes[1]:g} {counted}" if steps.gaps else "none"
    return [unit, *counts, f"{signal.low:.6g}", f"{signal.high:.6g}", gaps]


def _printable(text: str) -> str:
    """A heading may hold a line break, or a terminal's escape."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
