"""`RobustImputer`: `RobustPCA.repair` as a step of a pipeline."""

from typing import Any, Self

from array_api_compat import is_dask_array
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sharpel_gpu._estimator.base import wants_frames
from sharpel_gpu._estimator.cautions import about_cells_alone
from sharpel_gpu._estimator.wrapper import RobustWrapper
from sharpel_gpu._input import dressing, options


class RobustImputer(OneToOneFeatureMixin, TransformerMixin, RobustWrapper):
    """Fill a table's gaps and replace its wrong cells, from the rest of each row.

    The columns' units do not matter. In a pandas or Polars frame, columns of text, dates,
    categories and booleans pass through as they are, gaps included.

    Parameters
    ----------
    cutoff : float, default=3.5
        Replace a cell whose residual is larger. With `np.inf`, only the gaps are filled.
    device, n_threads, verbose
        As in `RobustPCA`.

    Attributes
    ----------
    estimator_ : RobustPCA
        The fit of the columns of numbers. Its `cell_map` says what is replaced, and why.
    n_features_in_ : int
    feature_names_in_ : array of shape (m,)
        Only if the columns of `X` had names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> iris = load_iris(as_frame=True).data.assign(site="Gaspé")
    >>> iris.iloc[0, 2], iris.iloc[1, 0] = -9999, None  # They were 1.4 and 4.9.
    >>> clean = RobustImputer().fit_transform(iris)
    >>> int(clean.iloc[0, 2]), round(clean.iloc[1, 0]), clean.iloc[0, 4]
    (1, 5, 'Gaspé')
    """

    __module__ = "sharpel_gpu"

    def __init__(
        self,
        cutoff: float = 3.5,
        *,
        device: str = "auto",
        n_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.cutoff = cutoff
        self.device = device
        self.n_threads = n_threads
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Learn how the columns go together.

        Parameters
        ----------
        X : array-like of shape (n, m)
            NaN marks a gap. A column that has nothing else draws a warning, and is filled with 0.
        y : ignored
        sample_weight : array-like of shape (n,), optional
        groups : array-like of shape (n,), optional
            A label for each row, as in `RobustPCA.fit`. Later calls take none.

        Returns
        -------
        self
        """
        options.check_cutoff(self.cutoff)
        numeric = dressing.measured_columns(X)
        numbers = X if numeric is None else dressing.some_columns(X, numeric)
        with about_cells_alone():
            self._fit_estimator(numbers, sample_weight=sample_weight, groups=groups)
        self._numeric = numeric
        if numeric is not None:
            validate_data(self, X, skip_check_array=True)
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of `X` with expected values in its gaps and its wrong cells.

        Parameters
        ----------
        X : array-like of shape (n, m)

        Returns
        -------
        array or data frame of shape (n, m)
            Of the kind of `X`. A frame's untouched columns keep their dtypes.
        """
        check_is_fitted(self)
        if self._numeric is not None:
            validate_data(self, X, skip_check_array=True, reset=False)
            numbers = dressing.some_columns(X, self._numeric)
            repaired = self.estimator_.repair(numbers, self.cutoff)
            return dressing.with_columns(X, self._numeric, repaired)
        repaired = self.estimator_.repair(X, self.cutoff)
        return repaired.compute() if is_dask_array(repaired) and wants_frames(self) else repaired

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
