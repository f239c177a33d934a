"""`RobustDetector`: `RobustPCA.outlier_map` as one of scikit-learn's outlier detectors."""

from typing import Any, Self

from sklearn.base import OutlierMixin
from sklearn.utils.validation import check_is_fitted

from sharpel_gpu._estimator.wrapper import RobustWrapper
from sharpel_gpu._execution.devices import beside
from sharpel_gpu._input import options
from sharpel_gpu._support.arrays import Array, namespace

_MOST_USUAL = 0.98  # of the cut-off, which a low level may put below the usual distance


class RobustDetector(OutlierMixin, RobustWrapper):
    """Find the rows that do not fit the rest of a table, which may be dirty and have gaps.

    The columns' units do not matter, and the share of outliers need not be known.

    Parameters
    ----------
    level : float, default=0.975
        The share of regular rows that each of the outlier map's two cut-offs should hold.
    keep_groups : bool, default=False
        Take a minority that lies apart as a group for regular rows, and not for outliers.
    device, n_threads, verbose
        As in `RobustPCA`.

    Attributes
    ----------
    estimator_ : RobustPCA
        The fit. Its `outlier_map` and `cell_map` say why a row is flagged.
    offset_ : float
        Always −1: `decision_function` is `score_samples` less this.
    n_features_in_ : int
    feature_names_in_ : array of shape (m,)
        Only if the columns of `X` had names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> X[1, 2] = 14  # It was 1.4.
    >>> RobustDetector().fit_predict(X)[:3]
    array([ 1, -1,  1])
    """

    __module__ = "sharpel_gpu"

    def __init__(
        self,
        level: float = 0.975,
        *,
        keep_groups: bool = False,
        device: str = "auto",
        n_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.level = level
        self.keep_groups = keep_groups
        self.device = device
        self.n_threads = n_threads
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Learn what the regular rows are like.

        Parameters
        ----------
        X : array-like of shape (n, m)
            May hold outliers. NaN marks a gap.
        y : ignored
        sample_weight : array-like of shape (n,), optional
        groups : array-like of shape (n,), optional
            A label for each row, as in `RobustPCA.fit`. Later calls take none.

        Returns
        -------
        self
        """
        options.check_level(self.level)
        self._fit_estimator(X, sample_weight=sample_weight, groups=groups)
        self.offset_ = -1.0
        return self

    def score_samples(self, X: Any) -> Array:
        """Return minus the larger of each row's two distances, scaled to put the cut-offs at 1.

        Parameters
        ----------
        X : array-like of shape (n, m)

        Returns
        -------
        array of shape (n,)
            Lower is more unusual. NaN, with a warning, for a row with no observed cell.
        """
        check_is_fitted(self)
        found = self.estimator_.outlier_map(X, self.level)
        with beside(found.score_distance):
            along = _multiples(found.score_distance, found.score_cutoff)
            # Noise alone takes every row most of the way to this cut-off, so count from there.
            usual = min(self.estimator_._gap_usual, _MOST_USUAL * found.orthogonal_cutoff)
            off = _multiples(found.orthogonal_distance - usual, found.orthogonal_cutoff - usual)
            return -namespace(along).maximum(along, off)

    def decision_function(self, X: Any) -> Array:
        """Return `score_samples` less `offset_`, which is negative for an outlier; shape (n,)."""
        scores = self.score_samples(X)
        with beside(scores):
            return scores - self.offset_

    def predict(self, X: Any) -> Array:
        """Return −1 for each outlier, and 1 for each other row; shape (n,)."""
        decisions = self.decision_function(X)
        with beside(decisions):
            xp = namespace(decisions)
            return 1 - 2 * xp.astype(decisions < 0, xp.int64)


def _multiples(distances: Array, cutoff: float) -> Array:
    """Divide by a cut-off that may be zero. The result is finite, as metrics need it to be."""
    xp = namespace(distances)
    floats = xp.finfo(distances.dtype)
    cutoff = max(float(cutoff), float(floats.smallest_normal))
    most = min(cutoff, 1.0) * float(floats.max) / 2
    return xp.minimum(distances, xp.full_like(distances, most)) / cutoff
