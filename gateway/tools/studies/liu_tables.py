"""The cases and figures of Liu et al., Chem. Eng. Res. Des. 134 (2018) 140-153, sections 4.2 to 4.6."""

from typing import NamedTuple

LOSSES = ("least_squares", "fair", "logistic", "lorentzian", "welsch")


class Column(NamedTuple):
    variable: str
    span: tuple[int, int]
    """The first and last sample that is scored."""
    published: tuple[float, ...]
    """The mean absolute error under each of LOSSES."""


class ErrorTable(NamedTuple):
    number: int
    figure: int
    site: str
    scenario: str
    columns: tuple[Column, ...]


_FIRST, _SECOND, _BOTH = (60, 150), (260, 350), (60, 180)

ERROR_TABLES = (
    ErrorTable(
        3,
        4,
        "liu_basic",
        "single_drift",
        (
            Column("M_B1_1", _FIRST, (0.0001, 0.0, 0.0, 0.0, 0.0)),
            Column("M_B1_2", _FIRST, (0.0004, 0.0001, 0.0001, 0.0, 0.0)),
            Column("F_B1_out", _FIRST, (0.6322, 0.2908, 0.2421, 0.0143, 0.0620)),
            Column("C_B1_1", _SECOND, (0.0016, 0.0005, 0.0004, 0.0, 0.0)),
            Column("C_B1_2", _SECOND, (0.0066, 0.0028, 0.0019, 0.0, 0.0001)),
            Column("C_B1_out", _SECOND, (0.0116, 0.0073, 0.0061, 0.0001, 0.0002)),
        ),
    ),
    ErrorTable(
        4,
        5,
        "liu_basic",
        "overlapping_drifts",
        (
            Column("M_B1_1", _BOTH, (0.0001, 0.0, 0.0, 0.0, 0.0)),
            Column("M_B1_2", _BOTH, (0.0003, 0.0001, 0.0001, 0.0, 0.0)),
            Column("F_B1_out", _BOTH, (0.4808, 0.2190, 0.1854, 0.0127, 0.0563)),
            Column("C_B1_1", _BOTH, (0.0012, 0.0004, 0.0003, 0.0, 0.0)),
            Column("C_B1_2", _BOTH, (0.0051, 0.0021, 0.0015, 0.0, 0.0001)),
            Column("C_B1_out", _BOTH, (0.0088, 0.0056, 0.0047, 0.0001, 0.0003)),
        ),
    ),
    ErrorTable(
        5,
        8,
        "liu_extended",
        "single_drift",
        (
            Column("F_B1_out", _FIRST, (0.0479, 0.0116, 0.0088, 0.0007, 0.0028)),
            Column("F_B2_out", _FIRST, (0.2144, 0.0596, 0.0456, 0.0026, 0.0079)),
            Column("C_B1_out", _SECOND, (0.0004, 0.0001, 0.0001, 0.0, 0.0001)),
            Column("C_B2_out", _SECOND, (0.0056, 0.0015, 0.0010, 0.0, 0.0001)),
        ),
    ),
    ErrorTable(
        6,
        9,
        "liu_extended",
        "overlapping_drifts",
        (
            Column("F_B1_out", _BOTH, (0.0373, 0.0102, 0.0080, 0.0008, 0.0032)),
            Column("F_B2_out", _BOTH, (0.1514, 0.0464, 0.0362, 0.0024, 0.0079)),
            Column("C_B1_out", _BOTH, (0.0003, 0.0001, 0.0001, 0.0, 0.0001)),
            Column("C_B2_out", _BOTH, (0.0044, 0.0012, 0.0008, 0.0, 0.0001)),
        ),
    ),
)


class SizeTable(NamedTuple):
    number: int
    site: str
    horizon: int
    smooth: tuple[int, int]
    """Variables and constraints; the paper's Fair and Logistic losses need those of `absolute`."""
    absolute: tuple[int, int]
    milliseconds: tuple[int, ...]


SIZE_TABLES = (
    SizeTable(7, "liu_basic", 10, (811, 793), (881, 855), (30, 50, 50, 30, 30)),
    SizeTable(7, "liu_extended", 30, (5992, 5939), (6209, 6373), (220, 460, 480, 230, 240)),
    SizeTable(8, "liu_extended", 20, (4032, 3979), (4179, 4273), (160, 300, 310, 170, 170)),
    SizeTable(8, "liu_extended", 40, (7952, 7899), (8239, 8473), (310, 680, 690, 320, 340)),
)
