"""The scikit-learn estimator."""

import numbers
import os
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from sharpel_gpu._estimator import model_file
from sharpel_gpu._estimator.fitting import fitted_attributes
from sharpel_gpu._estimator.progress import progress_bar
from sharpel_gpu._estimator.results import OutlierMap
from sharpel_gpu._execution.devices import beside, has_gpu
from sharpel_gpu._input import checks
from sharpel_gpu._input.sources import RowMap, map_rows, opened
from sharpel_gpu._support.arrays import Array, device_of, to_numpy
from sharpel_gpu.core.sharpel import pca
from sharpel_gpu.core.sharpel.line import Search


class SharpElPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA that resists outliers: SharpEl1-PCA of Brooks and Dulá.

    Parameters
    ----------
    n_components : int, float or None, default=2
        A count; or a share between 0 and 1 of the dispersion to explain; or None for all m.
    center : bool, default=True
        Subtract the column medians.
    scale : bool, default=False
        Divide each column by its normal-consistent median absolute deviation.
    penalty : float, default=0.0
        λ in the extra term λ‖v‖₁ of each line, which sets small loadings to exactly zero.
    projection : {"l1", "l2"}, default="l1"
        How `transform` finds scores: by least absolute deviations, or orthogonally.
    refine : {None, "l1", "trim"}, default=None
        Improve the fit, and its centre. "l1" alternates L1 fits, for data with wrong cells.
        "trim" fits least squares to the rows near the subspace, for data with outlying rows.
    missing : {"raise", "impute"}, default="raise"
        What to do about NaN.
    screen : bool, default=True
        Prove most pivots to be losers without sorting them. The answer is the same either way.
    device : {"auto", "cpu", "cuda", "cuda:N"}, default="auto"
        Where to compute. "auto" leaves device arrays where they are, and takes a GPU for host data
        if the job is large enough.
    n_threads : int, optional
        By default all cores that CPU affinity and OMP_NUM_THREADS allow.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    components_ : array of shape (k, m)
        Orthonormal rows, each with its largest entry positive.
    center_, scale_ : arrays of shape (m,)
        The components describe ``(X - center_) / scale_``. Zeros and ones when switched off.
    pivots_, objectives_ : arrays of shape (k,)
        The pivot and z_p of each SharpEl line, before any refinement. −1 and 0 once the data has
        run out.
    explained_dispersion_ratio_ : array of shape (k,)
        Each component's share of the dispersion: the sum of the rows' Euclidean residual lengths.
    n_components_, n_features_in_ : int
    feature_names_in_ : array of shape (m,)
        Only if the columns of `X` had names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> pca = SharpElPCA(2).fit(load_iris().data)
    >>> pca.components_[0].round(2)
    array([ 0.3 , -0.1 ,  0.89,  0.33])
    """

    components_: Array
    center_: Array
    scale_: Array
    pivots_: Array
    objectives_: Array
    explained_dispersion_ratio_: Array
    n_components_: int
    _typical_deviation: Array
    _score_center: Array
    _score_scale: Array
    _score_cutoff: float
    _orthogonal_cutoff: float
    _rounding_share: float
    _rounding_offsets: Array

    def __init__(
        self,
        n_components: int | float | None = 2,
        *,
        center: bool = True,
        scale: bool = False,
        penalty: float = 0.0,
        projection: str = "l1",
        refine: str | None = None,
        missing: str = "raise",
        screen: bool = True,
        device: str = "auto",
        n_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.center = center
        self.scale = scale
        self.penalty = penalty
        self.projection = projection
        self.refine = refine
        self.missing = missing
        self.screen = screen
        self.device = device
        self.n_threads = n_threads
        self.verbose = verbose

    def _check_options(self) -> None:
        checks.check_flags(center=self.center, scale=self.scale, screen=self.screen)
        checks.check_penalty(self.penalty)
        checks.check_choice("projection", self.projection, ("l1", "l2"))
        checks.check_choice("refine", self.refine, (None, "l1", "trim"))
        checks.check_choice("missing", self.missing, ("raise", "impute"))
        checks.check_placement(self.device, self.n_threads)
        if self.refine == "trim" and self.penalty > 0:
            raise ValueError(
                'refine="trim" ends in a least-squares fit, which would undo the penalty. '
                'Use penalty=0, or refine="l1", which keeps the zeros.'
            )

    def _wanted_components(self, n_columns: int) -> int | float:
        wanted = self.n_components
        if wanted is None:
            return n_columns
        if checks.is_number(wanted, numbers.Integral) and 1 <= wanted <= n_columns:
            return int(wanted)
        if checks.is_number(wanted) and 0 < wanted < 1:
            return float(wanted)
        raise ValueError(
            f"n_components must be a whole number from 1 to n_features={n_columns}, a share "
            f"strictly between 0 and 1, or None for all, not {wanted!r}."
        )

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the components.

        Parameters
        ----------
        X : array-like of shape (n, m)
            NumPy, CuPy, PyTorch, Dask or another array-API array, or a data frame.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            An integer weight counts a row that many times.

        Returns
        -------
        self
        """
        self._check_options()
        data = checks.as_matrix(X)
        wanted, impute = self._wanted_components(data.shape[1]), self.missing == "impute"
        if checks.is_dask(data) and (impute or self.refine == "l1"):
            option = 'missing="impute"' if impute else 'refine="l1"'
            raise ValueError(
                f"{option} needs all rows in one process, so it does not work on a Dask array. "
                "Leave it out, or pass X.compute() or a sample of the rows."
            )
        # Names go on a blank estimator first, so that a failed fit leaves this one as it was.
        described = SharpElPCA()
        validate_data(described, data if checks.is_dask(X) else X, skip_check_array=True)
        names = getattr(described, "feature_names_in_", None)

        most = wanted if isinstance(wanted, int) else data.shape[1]
        with (
            opened(data, sample_weight, self.device, self.n_threads) as source,
            progress_bar(most, show=bool(self.verbose)) as progress,
        ):
            search = Search(float(self.penalty), bool(self.screen), advance=progress.advance)
            recipe = pca.Recipe(
                wanted, self.center, self.scale, self.refine, search, source.dtype, progress.tick
            )
            attributes = fitted_attributes(source, recipe, impute=impute, names=names)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(attributes, n_features_in_=data.shape[1])
        if names is not None:
            self.feature_names_in_ = names
        return self

    def _map(self, data: Array, row_map: RowMap) -> Array:
        self._check_options()
        device = self.device
        # A model that was fitted on a GPU must still work where that GPU is not.
        if device.startswith("cuda") and not checks.is_dask(data) and not has_gpu(device):
            device = "auto"
        return map_rows(row_map, data, device, self.n_threads)

    def _map_samples(self, X: Any, function: Any, width: int, *extra: Any) -> Array:
        data = checks.as_matrix(X)
        validate_data(self, data if checks.is_dask(X) else X, skip_check_array=True, reset=False)
        args = (self.center_, self.scale_, self.components_, self._typical_deviation, *extra)
        least_cells = self.n_components_ if self.missing == "impute" else None
        return self._map(data, RowMap(function, args, width, least_cells=least_cells))

    def _check_same_namespace(self, X: Any) -> None:
        """Keep scikit-learn's rule for its array-API mode. Outside that mode, any input will do."""
        fitted = self.components_
        if not isinstance(fitted, np.ndarray) and not (
            type(X) is type(fitted) and device_of(X) == device_of(fitted)
        ):
            raise ValueError(
                f"Inputs passed to {type(self).__name__}.transform() must use the same namespace "
                "and device as those passed to fit(). Move X, or switch array_api_dispatch off."
            )

    def transform(self, X: Any) -> Array:
        """Return the scores of each row, by the projection that `projection` names.

        Parameters
        ----------
        X : array-like of shape (n, m)
            May hold NaN if ``missing="impute"``.

        Returns
        -------
        array of shape (n, k)
            In the library and on the device of `X`; lazy for a Dask array.
        """
        check_is_fitted(self)
        if get_config()["array_api_dispatch"]:
            self._check_same_namespace(X)
        return self._map_samples(X, pca.scores_of, self.n_components_, self.projection)

    def inverse_transform(self, X: Any) -> Array:
        """Return the points of the fitted subspace that have the scores `X`.

        Parameters
        ----------
        X : array-like of shape (n, k)

        Returns
        -------
        array of shape (n, m)
            In the units of the training data, with every cell filled in.
        """
        check_is_fitted(self)
        scores = checks.as_matrix(X, "scores")
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"scores has {scores.shape[1]} columns, but the model has {self.n_components_} "
                "components. Pass what transform returned."
            )
        args = self.center_, self.scale_, self.components_
        return self._map(scores, RowMap(pca.rows_of, args, self.n_features_in_, "scores"))

    def outlier_map(self, X: Any) -> OutlierMap:
        """Measure how far each row lies along the subspace and off it, as ROBPCA does.

        Parameters
        ----------
        X : array-like of shape (n, m)

        Returns
        -------
        OutlierMap
            `score_distance`, `orthogonal_distance` and `is_outlier`, each of shape (n,), and the
            `score_cutoff` and `orthogonal_cutoff` that were fixed at fit time.
        """
        check_is_fitted(self)
        limits = self._orthogonal_cutoff, self._rounding_share, self._rounding_offsets
        distances = self._map_samples(
            X, pca.distances_of, 2, self._score_center, self._score_scale, *limits
        )
        with beside(distances):
            along, off = distances[:, 0], distances[:, 1]
            flagged = (along > self._score_cutoff) | (off > self._orthogonal_cutoff)
        return OutlierMap(along, off, self._score_cutoff, self._orthogonal_cutoff, flagged)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to `path`, as one .npz file without pickle, all at once."""
        check_is_fitted(self)
        model_file.write_model(path, self.get_params(), self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote, in this release or an earlier one, into NumPy arrays."""
        params, attributes = model_file.read_model(path)
        model = cls().set_params(**params)
        vars(model).update(attributes)
        return model

    def __getstate__(self) -> dict[str, Any]:
        # Host copies, so that a model fitted on a GPU unpickles without CuPy.
        state = dict(super().__getstate__())
        fitted = (attribute for attribute, _ in model_file.ARRAYS.values() if attribute in state)
        return state | {attribute: to_numpy(state[attribute]) for attribute in fitted}

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.array_api_support = True
        tags.input_tags.allow_nan = self.missing == "impute"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
