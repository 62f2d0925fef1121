"""The tables that describe noise other than a zero-mean Gaussian, and when it applies."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gateway.site.documents import Table
from gateway.site.values import Bounds, Duration, FilePath, Name, Number, Positive, PositiveDuration, Text

_MOST_COMPONENTS = 10
_SHAPES = {"gamma": (0.05, 1e4), "lognormal": (1e-3, 1.5), "student_t": (2.5, 1e4)}
_NAMED, _MIXTURE = ("distribution", "mean", "sigma", "shape"), ("weights", "means", "sigmas")

Sigma = Annotated[Positive, Field(ge=1e-100)]


class NoiseTable(Table):
    """One [noise](noise.md): a distribution by name, a mixture of Gaussians, or recorded samples. A sensor's
    adds to each reading, in the sensor's `unit`; a disturbance adds to its state once a period. It replaces
    the Gaussian of the sensor's `sigma` or the state's `noise`."""

    distribution: Literal[
        "normal", "uniform", "triangular", "laplace", "exponential", "gamma", "lognormal", "student_t"
    ] = "normal"
    """It is shifted and stretched to `mean` and `sigma`. `uniform` with only `bounds` spans them."""
    mean: Number = 0.0
    """Before `bounds` cut it off."""
    sigma: Sigma | None = None
    """Its standard deviation, likewise. Default: that of the Gaussian which it replaces."""
    shape: Positive | None = None
    """`gamma`: its shape. `lognormal`: the sigma of its logarithm. `student_t`: its degrees of freedom."""
    weights: Annotated[list[Positive], Field(min_length=1, max_length=_MOST_COMPONENTS)] | None = None
    """A mixture: how often each component strikes. They add up to 1."""
    means: Annotated[list[Number], Field(min_length=1, max_length=_MOST_COMPONENTS)] | None = None
    """The mean of each. Default: zeros."""
    sigmas: Annotated[list[Sigma], Field(min_length=1, max_length=_MOST_COMPONENTS)] | None = None
    """The standard deviation of each."""
    samples: FilePath | None = None
    """A file of [recorded noise](noise.md#recorded-samples), relative to the site file."""
    column: Text | None = None
    """The heading of its column in that file. Default: the file has one number a line."""
    components: Annotated[int, Field(ge=1, le=_MOST_COMPONENTS)] = 3
    """How many Gaussians are fitted to samples, or to a distribution that is no mixture."""
    bounds: Bounds | None = None
    """The noise never leaves them. The MHE keeps a disturbance within them. Default: none."""

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        given = self.model_fields_set
        used = [
            next(k for k in keys if k in given)
            for keys in (_NAMED, _MIXTURE, ("samples",))
            if given & {*keys}
        ]
        if len(used) > 1:
            raise ValueError(f"has both `{used[0]}` and `{used[1]}`, which are two descriptions; keep one")
        if self.column is not None and self.samples is None:
            raise ValueError("has a `column` but no file; add `samples`")
        if given & {*_MIXTURE}:
            weights, sigmas = self.weights or [], self.sigmas or []
            if not len(weights) == len(sigmas) == len(self.means or weights) > 0:
                raise ValueError(
                    "needs `weights`, `sigmas` and any `means` with one entry for each component"
                )
            if not math.isclose(sum(weights), 1, abs_tol=0.011):
                raise ValueError(f"has `weights` that add up to {sum(weights):g}; make that 1")
        if self.distribution in _SHAPES:
            lowest, highest = _SHAPES[self.distribution]
            if self.shape is None or not lowest <= self.shape <= highest:
                raise ValueError(f"is {self.distribution}; give it a `shape` from {lowest:g} to {highest:g}")
        elif self.shape is not None:
            raise ValueError(f"is {self.distribution}, which has no `shape`; remove that")
        return self


class RegimeTable(Table):
    """Other noise [for a while](noise.md#switching), by a schedule, a tag or both. The first regime that is
    on applies, and what it leaves out stays as usual."""

    at: Duration | None = None
    """When it begins, counted from the first estimate or from an operator's reset. Default: at once."""
    lasts: PositiveDuration | None = None
    """For how long. Default: for ever."""
    every: PositiveDuration | None = None
    """It begins again after this long. Default: never."""
    input: Name | None = None
    """The entry of `[inputs]` that switches it. The model need not use it."""
    between: Bounds | None = None
    """It is on while that input is within these, in the input's `unit`. Default: from 0.5 up."""
    disturbances: Annotated[dict[Name, NoiseTable], Field(max_length=300)] = {}
    sensors: Annotated[dict[Name, NoiseTable], Field(max_length=200)] = {}

    @model_validator(mode="after")
    def _switched(self) -> Self:
        if self.at is None and self.lasts is None and self.input is None:
            raise ValueError("would always be on; give it `at`, `lasts` or `input`")
        if self.between is not None and self.input is None:
            raise ValueError("has `between` but no tag; add `input`")
        if self.every is not None and not (self.lasts or math.inf) < self.every:
            raise ValueError("would never end; give it a `lasts` that is shorter than `every`")
        return self
