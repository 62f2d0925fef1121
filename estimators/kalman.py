"""The covariance half of a scalar Kalman update."""

from estimators.interface import Array

# Subtraction loses log10 of this many digits; beyond it Joseph's form repairs them. Mirrored in sweep.c.
JOSEPH_ABOVE = 1e4


def absorb(covariance: Array, row: Array, cross: Array, spread: float, stiffness: float) -> None:
    """Shrink P in place for a reading of c·x with variance 1/stiffness, given cross = Pc, spread = c'Pc."""
    damping = 1.0 / (1.0 + stiffness * spread)
    gain = cross * (stiffness * damping)
    covariance -= gain[:, None] * cross
    if stiffness * spread > JOSEPH_ABOVE:
        covariance -= (covariance @ row - cross * damping)[:, None] * gain
