"""`RobustPCA`: PCA of a dirty table, with nothing to set."""

import functools
from typing import Any, Self

from array_api_compat import is_dask_array

from sharpel_gpu._estimator import unseen
from sharpel_gpu._estimator.base import BasePCA
from sharpel_gpu._estimator.fitting import fit_robust
from sharpel_gpu._estimator.progress import progress_bar
from sharpel_gpu._estimator.results import CellMap
from sharpel_gpu._execution.devices import Job, beside
from sharpel_gpu._input import admit, options
from sharpel_gpu._input.labels import group_numbers
from sharpel_gpu._input.source import RowMap
from sharpel_gpu._support.arrays import Array, namespace, widest_float
from sharpel_gpu.core.robust import maps, row_maps
from sharpel_gpu.core.robust.fit import STAGES

# For the choice of a device, where the fit itself will count them.
_GUESSED_COMPONENTS = 5


class RobustPCA(BasePCA):
    """PCA of a table with wrong cells of any size, outlying rows and gaps.

    It finds the cells and rows that do not fit the rest, and gives ordinary PCA of what is left.
    NaN marks a gap.

    Parameters
    ----------
    n_components : int, float, "auto" or None, default=2
        A count; a share between 0 and 1 of the variance to explain; "auto" for those that stand
        out from the noise; or None for min(n − 1, m).
    scale : bool, default=False
        Divide each column by the standard deviation of its regular cells.
    whiten : bool, default=False
        Divide the scores by the square roots of `explained_variance_`.
    keep_groups : bool, default=False
        Keep in the components a minority of rows that lies apart as a group. By default the
        majority rules, and a warning names the group.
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
        Orthonormal rows, largest first, each with its largest entry positive.
    center_, scale_ : arrays of shape (m,)
        The components describe ``(X - center_) / scale_``. The centre is the regular rows' mean.
    explained_variance_, explained_variance_ratio_ : arrays of shape (k,)
        Of the regular cells and rows.
    n_iter_ : int
        The iterations of the EM algorithm.
    n_components_, n_features_in_ : int
    feature_names_in_ : array of shape (m,)
        Only if the columns of `X` had names.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris().data
    >>> X[0, 2] = -9999  # It was 1.4.
    >>> pca = RobustPCA().fit(X)
    >>> pca.components_[0].round(1)
    array([ 0.4, -0.1,  0.9,  0.4])
    >>> bool(pca.cell_map(X).is_outlier[0, 2]), int(pca.repair(X)[0, 2])
    (True, 1)
    """

    # Pickles name the public place, so that the package can be rearranged.
    __module__ = "sharpel_gpu"
    _name = "RobustPCA"

    explained_variance_: Array
    explained_variance_ratio_: Array
    n_iter_: int
    _spectrum_ratio: Array
    _gap_usual: float
    keep_groups = False  # for pickles of format 2, which lack it
    _unseen_columns: Array | None

    def __init__(
        self,
        n_components: int | float | str | None = 2,
        *,
        scale: bool = False,
        whiten: bool = False,
        keep_groups: bool = False,
        device: str = "auto",
        n_threads: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.whiten = whiten
        self.keep_groups = keep_groups
        self.device = device
        self.n_threads = n_threads
        self.verbose = verbose

    def _check_options(self) -> None:
        options.check_flags(scale=self.scale, whiten=self.whiten, keep_groups=self.keep_groups)
        options.check_placement(self.device, self.n_threads)

    def _wanted_components(self, n_rows: int, n_columns: int) -> int | float | str | None:
        wanted = self.n_components
        if not (wanted is None or (isinstance(wanted, str) and wanted == "auto")):
            wanted = options.wanted_components(wanted, n_columns, '"auto", or None for all')
        if n_rows <= (wanted if isinstance(wanted, int) else 1):
            raise ValueError(
                f"n_components={wanted!r} needs more rows than components, but n_samples={n_rows}. "
                "Ask for fewer components, or give more rows."
            )
        return wanted

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the components.

        Parameters
        ----------
        X : array-like of shape (n, m)
            NumPy, CuPy, PyTorch, Dask or another array-API array, or a data frame.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            An integer weight counts a row that many times.
        groups : array-like of shape (n,), optional
            A label of any kind for each row. All these groups stay in the components, and rows are
            judged within their own. Later calls take no labels: they use the nearest group.

        Returns
        -------
        self
        """
        self._check_options()
        source = admit(X)
        wanted = self._wanted_components(*source.shape)
        labels = None if groups is None else group_numbers(groups, source.shape[0])
        job = Job(
            "robust", source.shape, wanted if isinstance(wanted, int) else _GUESSED_COMPONENTS
        )
        with progress_bar("RobustPCA", STAGES, "stages", show=bool(self.verbose)) as progress:
            work = functools.partial(
                fit_robust,
                wanted=wanted,
                scale=bool(self.scale),
                keep_groups=bool(self.keep_groups),
                labels=labels,
                names=source.names,
                progress=progress,
            )
            return self._fit_with(source, work, sample_weight, job)

    def _accepts_gaps(self) -> bool:
        return True

    def _row_map(self, function: Any, width: int, *args: Any, may_overflow: bool = True) -> RowMap:
        if self._unseen_columns is not None:
            wrapper = unseen.keeping if function is maps.repair_of else unseen.ignoring
            function, args = functools.partial(wrapper, function), (self._unseen_columns, *args)
        return RowMap(function, args, width, "cells", True, may_overflow, maps.LEAST_BATCH_ROWS)

    def _score_units(self) -> Array | None:
        return maps.whitening(self._model()) if self.whiten else None

    def _scores_map(self) -> RowMap:
        args = self._model(), self._score_units()
        return self._row_map(maps.scores_of, self.n_components_, *args, may_overflow=False)

    def _distances_map(self, orthogonal_cutoff: float) -> RowMap:
        return self._row_map(row_maps.distances_of, 3, self._model(), orthogonal_cutoff)

    def cell_map(self, X: Any, cutoff: float = 3.5) -> CellMap:
        """Judge each cell by the rest of its row.

        Parameters
        ----------
        X : array-like of shape (n, m)
        cutoff : float, default=3.5
            A cell is flagged if its residual is larger. It changes nothing but the flags.

        Returns
        -------
        CellMap
            `residuals`, `expected` and `is_outlier`, each of shape (n, m), in the library and on
            the device of `X`; lazy for a Dask array.
        """
        options.check_cutoff(cutoff)
        source, width = self._admit(X), self.n_features_in_
        row_map = self._row_map(maps.cells_of, 3 * width, self._model(), float(cutoff))
        found = self._map(source, row_map)
        with beside(found):
            return CellMap(found[:, :width], found[:, width : 2 * width], found[:, 2 * width :] > 0)

    def repair(self, X: Any, cutoff: float = 3.5) -> Any:
        """Return a copy of `X` with expected values in its gaps and its flagged cells.

        Parameters
        ----------
        X : array-like of shape (n, m)
        cutoff : float, default=3.5
            As in `cell_map`. With `np.inf`, only the gaps are filled.

        Returns
        -------
        array or data frame of shape (n, m)
            Of the kind of `X`. All other cells are as they were, to the bit, and a frame's
            untouched columns keep their dtypes.
        """
        options.check_cutoff(cutoff)
        source = self._admit(X)
        row_map = self._row_map(
            maps.repair_of, self.n_features_in_, self._model(), float(cutoff), may_overflow=False
        )
        return source.dressed(self._map(source, row_map._replace(fills=True)))

    def score_samples(self, X: Any) -> Array:
        """Return the robust log-likelihood of each row: lower is more unusual.

        Parameters
        ----------
        X : array-like of shape (n, m)
            Gaps do not count, and a far cell costs the same whatever its size.

        Returns
        -------
        array of shape (n,)
            NaN for a row with no observed cell.
        """
        source = self._admit(X)
        found = self._map(source, self._row_map(row_maps.log_likelihoods_of, 1, self._model()))
        with beside(found):
            return found[:, 0]

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean of `score_samples`: higher is better, as in a grid search.

        Parameters
        ----------
        X : array-like of shape (n, m)
        y : ignored

        Returns
        -------
        float
        """
        found = self.score_samples(X)
        found = found.compute() if is_dask_array(found) else found
        with beside(found):
            xp = namespace(found)
            found = xp.astype(found, widest_float(found))[~xp.isnan(found)]
            if found.shape[0] == 0:
                raise ValueError("X has no observed cell, so it has no score. Check the input.")
            return float(xp.mean(found))
