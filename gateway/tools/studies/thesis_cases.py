"""The thesis's trials, and the figures that it gives for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from gateway.tools.studies.thesis_trials import Control, Method, Trial

Figures = Mapping[str, Sequence[float | None]]
"""For a method, one for each column."""


@dataclass(frozen=True)
class Table:
    number: str
    title: str
    trial: str
    columns: Sequence[str]
    """States. Without any, the table is one of CPU times."""
    published: Figures = field(default_factory=dict)
    during: slice = field(default_factory=lambda: slice(None))
    control: bool = False
    """The error is the plant's from its set-point, and not the estimate's from the plant."""
    note: str = ""
    ranks: Figures = field(default_factory=dict)
    """The order that the thesis reports where it gives no figures: 1 is better than 2."""
    only: str = ""
    """What the labels of its methods begin with."""


STANDARD = Method("Standard EKF", {"kind": "ekf", "as_printed": True}, zero_mean=True, unbounded=True)
PROJECTED = Method("Zero-mean EKF, projected", {"kind": "ekf", "as_printed": True}, zero_mean=True)
PRINTED_GSF = Method("GSF as printed", {"kind": "gsf", "as_printed": True})
GSF, AGSF = Method("GSF", {"kind": "gsf"}), Method("AGSF", {"kind": "agsf"})
AGS = Method("AGS-EKF", {"kind": "ags_ekf", "as_printed": True})
CONSTRAINED = Method("Constrained AGS-EKF", {"kind": "constrained_ags_ekf"})
UKF, PARTICLE = Method("UKF", {"kind": "ukf"}), Method("Particle filter", {"kind": "particle"})
MHE, EMHE = Method("MHE", {"kind": "mhe"}, zero_mean=True), Method("EMHE", {"kind": "emhe"})
WELSCH = Method("MHE, Welsch loss", {"kind": "mhe", "loss": "welsch"}, zero_mean=True)
_ARRIVALS = {"EKF": "ekf", "Constrained AGS-EKF": "constrained_ags_ekf", "Particle filter": "particle"}
ARRIVALS = [
    Method(f"{label} arrival", {"kind": "mhe", "horizon": 3, "arrival": kind, "particles": 100})
    for label, kind in _ARRIVALS.items()
]


def _rmhe(sides: str, *, printed: bool = False) -> Method:
    perimeter = {"+": [6.0], "-": [-6.0], "±": [-6.0, 6.0]}[sides]
    label = f"RMHE {sides}6" + (" as printed" if printed else "")
    return Method(label, {"kind": "rmhe", "perimeter": perimeter, "as_printed": printed})


_CHAPTER_4 = [STANDARD, PRINTED_GSF, AGSF, AGS, GSF, UKF, PARTICLE]
_CHAPTER_5 = [STANDARD, PRINTED_GSF, CONSTRAINED, PROJECTED, AGS, PARTICLE, EMHE]
_CHAPTER_8 = [
    MHE,
    *(_rmhe(sides, printed=True) for sides in "+-±"),
    *(_rmhe(sides) for sides in "+-±"),
    WELSCH,
]
_WASTE_SIGMAS = {"sw": 10.0, "xd": 10.2, "cw": 0.008}
FAILING = slice(50, 100)
PARTS = {
    "I, before": slice(0, 50),
    "II, during": FAILING,
    "III, after": slice(100, 150),
    "IV, later": slice(150, 200),
}


def _failure(kind: str, sigmas: float) -> Trial:
    """All three sensors fail together."""
    events = [
        {"kind": kind, "sensor": name, "at": "50h"}
        | (
            {"lasts": "50h", "sigma": sigmas * size}
            if kind == "noisy"
            else {"hold": "49.5h", "size": sigmas * size}
        )
        for name, size in _WASTE_SIGMAS.items()
    ]
    return Trial("wastewater", (), 200, _CHAPTER_8, 1.05, events)


def _ramp(step: int) -> dict[str, float]:
    share = min(max((step - 30) / 30, 0.0), 1.0)
    return {"T1": 457.94, "CA1": 1.77 - 0.77 * share, "T2": 415.46, "CA2": 1.752 - 0.752 * share}


_SCENARIOS = {
    "I": ("symmetric", 1100, 0.0382, 0.0305),
    "II": ("skewed", 1100, 0.0217, 0.0238),
    "III.A": ("symmetric", 880, 0.0693, 0.0559),
    "III.B": ("symmetric", 1320, 0.0213, 0.0222),
    "III.C": ("skewed", 880, 0.0295, 0.0262),
    "III.D": ("skewed", 1320, 0.0258, 0.0256),
}
_WASTE_7 = Trial("wastewater", ("profile=chapter_7",), 100, [MHE, EMHE], 0.9)
_UPSET = ("profile=upset",)

TRIALS = {
    "linear": Trial("linear_example", (), 100, [*_CHAPTER_4, EMHE]),
    "gas 4": Trial("gas_phase", ("profile=chapter_4",), 200, _CHAPTER_4),
    "otto 4": Trial("williams_otto", (), 150, _CHAPTER_4),
    "waste 4": Trial("wastewater", ("profile=chapter_4",), 60, _CHAPTER_4),
    "gas 5": Trial("gas_phase", ("profile=chapter_5",), 500, _CHAPTER_5),
    "otto 5": Trial("williams_otto", ("profile=chapter_5",), 150, _CHAPTER_5, 1.05),
    "styrene": Trial("styrene", (), 120, _CHAPTER_5, 0.95),
    **{
        f"arrival {name}": Trial(
            "wastewater", (f"profile=chapter_6_{shape}", f"model.parameters.Ad={area}"), 40, ARRIVALS
        )
        for name, (shape, area, *_) in _SCENARIOS.items()
    },
    "hips": Trial(
        "hips",
        (),
        60,
        [replace(STANDARD, unbounded=False), replace(MHE, keys={"kind": "mhe", "horizon": 3}), *ARRIVALS[:2]],
        control=Control(["Q", "Qcw"], lambda _: {"Cm": 6.071, "T": 389.32}, every=20),
    ),
    "gas 7": Trial("gas_phase", (), 200, [MHE, EMHE, AGS], 1.1),
    "waste 7": _WASTE_7,
    "waste 7, controlled": replace(
        _WASTE_7,
        samples=40,
        control=Control(["qr", "qp", "fk"], lambda _: {"xw": 2729.3, "sw": 100.0, "cw": 0.08}, 2),
    ),
    "cstrs": Trial(
        "two_cstrs",
        (),
        90,
        [MHE, EMHE],
        control=Control(["Q1", "Q2", "CA0", "CA03"], _ramp, 1, {"T1": 20, "T2": 20}),
    ),
    "noisy sensors": _failure("noisy", 10.0),
    "offset sensors": _failure("drift", 6.0),
    "separator": Trial(
        "cstrs_separator",
        (),
        50,
        [
            MHE,
            replace(EMHE, sets=_UPSET),
            *(_rmhe(sides, printed=p) for p in (True, False) for sides in "+±"),
        ],
        1.05,
        control=Control(["Q1", "Q2", "Q3"], lambda _: {"T1": 380.0, "T2": 380.0, "T3": 390.0}),
        plant_sets=_UPSET,
    ),
}


def _of(methods: Sequence[Method], *rows: Sequence[float | None]) -> Figures:
    """The thesis has the first few of a trial's methods."""
    return {method.label: row for method, row in zip(methods, rows, strict=False)}


HIDDEN = ("xw", "xb", "xr")
_TABLE_8_1 = [
    ((2.29e4, 4.90e3, 6.70e4), (2.06e4, 6.14e3, 8.04e4), (2.40e4, 1.28e4, 1.14e5)),
    ((6.36e5, 2.91e5, 2.18e6), (1.86e5, 1.02e5, 8.61e5), (1.42e5, 1.40e5, 6.61e5)),
    ((2.44e4, 2.65e4, 2.11e5), (1.84e4, 1.32e4, 1.89e5), (3.60e4, 4.38e4, 3.85e5)),
    ((5.72e4, 8.90e4, 1.56e5), (5.71e4, 9.49e4, 1.79e5), (7.62e4, 1.38e4, 2.31e5)),
]
_NORMALISED = "The thesis's figures are shares of the error under a spoilt arrival cost."

# fmt: off
TABLES = [
    Table("4-1", "the linear example", "linear", ("x1", "x2"),
          _of(_CHAPTER_4, (21.81, 2.43), (0.97, 0.89), (1.78, 0.56), (0.95, 0.89))),
    Table("4-2", "the gas-phase reactor", "gas 4", ("pA", "pB"),
          _of(_CHAPTER_4, (1.09e-3, 1.35), (4.48e11, 8.48e11), (3.14e-5, 3.47e-4), (2.74e-5, 4.3e-4))),
    Table("4-3", "Williams-Otto", "otto 4", ("XB", "XC", "XE", "XG"),
          _of(_CHAPTER_4, (2.3e-4, 1.5e-4, 9.8e-2, 1.6e-1), (1.3e-3, 4.6e-5, 3.3e-4, 9.0e-3),
              (1.5e-4, 1.7e-5, 8.2e-5, 3.8e-4), (1.1e-4, 1.7e-5, 6.7e-5, 3.7e-4))),
    Table("4-4", "the wastewater plant", "waste 4", HIDDEN,
          _of(_CHAPTER_4, (2.8e5, 5.7e11, 2.3e12), (2.1e4, 2.0e9, 4.0e6), (1.4e4, 9.1e4, 6.4e4),
              (3.4e4, 1.5e5, 6.2e4))),
    Table("4-5", "cost on the wastewater plant", "waste 4", (), _of(_CHAPTER_4, (1.1,), (5.5,), (5.5,),
          (1.1,))),
    Table("5.2.1", "the gas-phase reactor on its bound", "gas 5", ("pA", "pB"),
          _of(_CHAPTER_5, (None, 5.1e-4), (None, 4.69e-4), (None, 3.19e-6))),
    Table("5-2", "Williams-Otto on its bounds", "otto 5", ("XA", "XB", "XC", "XE", "XG", "XP"),
          _of(_CHAPTER_5, (8.62e-5, 4.04e-2, 4.73e-3, 1.97e-2, 8.11e-2, 3.58e-5),
              (1.26e-5, 3.48e-2, 5.15e-3, 2.87e-2, 6.42e-2, 2.26e-5),
              (9.65e-5, 3.86e-2, 1.41e-6, 4.05e-4, 1.59e-3, 1.13e-4))),
    Table("5-4", "styrene (a stand-in)", "styrene", ("Ci", "Cs", "Cm", "lambda1", "Mn", "Mw"),
          _of(_CHAPTER_5, (1.98e-8, 13.9, 1.11, 5.56e3, 9.53e4, 2.52e5),
              (3.93e-9, 3.33, 1.95, 1.14e4, 4.45e6, 7.82e4),
              (1.94e-9, 3.54, 4.16e-2, 729.0, 1.97e4, 1.37e3))),
    Table("5-5", "cost on styrene", "styrene", (), _of(_CHAPTER_5, (140.0,), (12520.0,), (2720.0,))),
    *(
        Table("C-3" if "." in name else "C-1", f"arrival costs on the wastewater plant, scenario {name}",
              f"arrival {name}", ("xw",), _of(ARRIVALS[::2], (ekf,), (particle,)), note=_NORMALISED)
        for name, (_, _, ekf, particle) in _SCENARIOS.items()
    ),
    *(
        Table("C-2", f"cost of the arrival costs, scenario {name}", f"arrival {name}", (),
              _of(ARRIVALS[::2], *times))
        for name, times in (("I", [(3780.0,), (4370.0,)]), ("II", [(3770.0,), (4420.0,)]))
    ),
    Table("6.2.2", "HIPS in closed loop", "hips", ("Cm", "T", "Tj"),
          note="The thesis has plots only, in which the EKF alone fails.",
          ranks={STANDARD.label: (2, 2, None), ARRIVALS[0].label: (1, 1, None)}),
    Table("7-2", "the gas-phase reactor under offset noise", "gas 7", ("pA", "pB"),
          _of([MHE, EMHE], (1.26, 1.68), (0.04, 0.05))),
    Table("7-3", "the wastewater plant under offset noise", "waste 7", HIDDEN,
          _of([MHE, EMHE], (4.66e4, 3.39e4, 2.61e5), (1.50e4, 1.78e4, 5.22e4))),
    Table("7-4", "the same in closed loop, estimation", "waste 7, controlled", ("xw", "sw"),
          _of([MHE, EMHE], (4.31e4, 9.87), (3.02e4, 5.38))),
    Table("7-4", "the same in closed loop, control", "waste 7, controlled", ("xw", "sw"),
          _of([MHE, EMHE], (1.43e5, 53.50), (8.47e4, 53.76)), control=True),
    Table("7.3.3", "two CSTRs in closed loop, with scheduled noise", "cstrs", ("T1", "CA1", "T2", "CA2"),
          note="The thesis has plots only.", ranks=_of([MHE, EMHE], [2] * 4, [1] * 4)),
    *(
        Table("8-1", f"sensors that turn noisy, part {part}", "noisy sensors",
              HIDDEN, _of(_CHAPTER_8, *rows), during)
        for (part, during), rows in zip(PARTS.items(), _TABLE_8_1, strict=True)
    ),
    Table("8-1", "sensors that read 6 sigmas high instead, part II, during", "offset sensors",
          HIDDEN, {}, FAILING),
    Table("8.2.1", "cost on the wastewater plant", "noisy sensors", (),
          _of(_CHAPTER_8, (220.0,), (240.0,), (240.0,), (250.0,))),
    Table("8-2", "CSTRs with a separator in closed loop, under unannounced disturbances", "separator",
          ("CA1", "CB1", "CA2", "CB2", "CA3", "CB3"),
          _of(TRIALS["separator"].methods, (1.44, 0.283, 1.36, 7.34, 1.34, 14.02),
              (0.06, 0.005, 0.05, 0.59, 0.13, 0.93),
              (0.07, 0.001, 0.02, 0.44, 0.05, 0.39), (0.87, 0.204, 1.05, 5.66, 1.13, 11.75)),
          note="EMHE alone is told of them."),
    Table("8.2.2", "cost on the CSTRs with a separator", "separator", (),
          {MHE.label: (660.0,), "RMHE +6 as printed": (870.0,)}),
]
# fmt: on
