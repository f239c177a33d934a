"""What the bodies of `sharpel_gpu.kernels.screened_posterior` take and return."""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array


class Screen(NamedTuple):
    """How a row's cells are screened. docs/robust.md gives the steps.

    A model keeps the screen that it was fitted with, so its answers outlast a change of defaults.
    """

    #: A cell is trusted if its residual is within this many standard deviations.
    cutoff: float
    #: Cells start as trusted within this many units of the centre...
    start_reach: float
    #: ...or within this many times their row's median size, if that is further.
    row_reach: float
    #: A far row is believed if this share of its cells agree. Else its near cells start again.
    agreeing_share: float
    #: A wrong cell drags the others' residuals along by about q / m of its own. Those within `drag`
    #: times that of the worst wait for the next step.
    drag: float
    #: Residuals within this share of the worst go with it, so that rounding cannot choose.
    tie_share: float
    #: The floor under one less the leverage of a cell.
    least_variance: float
    #: The cap on the leverage that a row had on the loadings.
    most_row_leverage: float
    most_steps: int


class Whitened(NamedTuple):
    """A factor model (x − center) / unit = noise·(t·loadings + e), with t and e standard normal."""

    center: Array  # (m,)
    unit: Array  # (m,)
    noise: Array  # (m,)
    loadings: Array  # (q, m)
    cutoffs: Array  # (m,), in place of the screen's
    n_rows: float  # that it was estimated from


class Posterior(NamedTuple):
    """What a factor model says of n rows."""

    trusted: Array  # (n, m) bool
    residuals: Array  # (n, m): x less its prediction, in standard deviations; zero in gaps
    predictions: Array  # (n, m): of each cell from the other trusted cells, in the units of x
    factors: Array  # (n, q): their posterior means
    roots: Array  # (n, q, q), if asked for: lower triangular R, where RᵀR is their covariance
