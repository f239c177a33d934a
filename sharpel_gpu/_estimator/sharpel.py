"""`SharpElPCA`: the paper's method as a scikit-learn estimator."""

import functools
from typing import Any, Self

from sharpel_gpu._estimator.base import BasePCA
from sharpel_gpu._estimator.fitting import fit_sharpel
from sharpel_gpu._estimator.progress import progress_bar
from sharpel_gpu._execution.devices import Job
from sharpel_gpu._input import admit, options
from sharpel_gpu._input.source import RowMap
from sharpel_gpu._support.arrays import Array
from sharpel_gpu.core import imputation
from sharpel_gpu.core.sharpel import pca
from sharpel_gpu.core.sharpel.line import Search


class SharpElPCA(BasePCA):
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
    max_nonzero : int, optional
        In place of `penalty`: choose one for each line, so that it has at most this many non-zero
        coefficients. A later component can have more, since it is made orthogonal to the earlier.
    projection : {"l1", "l2"}, default="l1"
        How `transform` finds scores: by least absolute deviations, or orthogonally.
    refine : {None, "l1", "trim"}, default=None
        Improve the fit, and its centre. "l1" alternates L1 fits, for data with wrong cells.
        "trim" fits least squares to the rows near the subspace, for data with outlying rows.
    missing : {"raise", "impute"}, default="raise"
        What to do about NaN. Gaps are filled as `RobustPCA` fills them.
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
    penalties_ : array of shape (k,)
        The λ of each line: `penalty`, or what `max_nonzero` chose.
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

    # Pickles name the public place, so that the package can be rearranged.
    __module__ = "sharpel_gpu"
    _name = "SharpElPCA"

    pivots_: Array
    objectives_: Array
    penalties_: Array
    explained_dispersion_ratio_: Array
    max_nonzero: int | None = None  # for the first release's pickles, which lack it

    def __init__(
        self,
        n_components: int | float | None = 2,
        *,
        center: bool = True,
        scale: bool = False,
        penalty: float = 0.0,
        max_nonzero: int | None = None,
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
        self.max_nonzero = max_nonzero
        self.projection = projection
        self.refine = refine
        self.missing = missing
        self.screen = screen
        self.device = device
        self.n_threads = n_threads
        self.verbose = verbose

    def _check_options(self) -> None:
        options.check_flags(center=self.center, scale=self.scale, screen=self.screen)
        options.check_penalty(self.penalty)
        options.check_max_nonzero(self.max_nonzero, self.penalty)
        options.check_choice("projection", self.projection, ("l1", "l2"))
        options.check_choice("refine", self.refine, (None, "l1", "trim"))
        options.check_choice("missing", self.missing, ("raise", "impute"))
        options.check_placement(self.device, self.n_threads)
        if self.refine == "trim" and self.max_nonzero is not None:
            raise ValueError(
                'refine="trim" ends in a least-squares fit, which would fill the zeros in. '
                'Leave max_nonzero out, or use refine="l1", which keeps them.'
            )
        if self.refine == "trim" and self.penalty > 0:
            raise ValueError(
                'refine="trim" ends in a least-squares fit, which would undo the penalty. '
                'Use penalty=0, or refine="l1", which keeps the zeros.'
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
        source = admit(X)
        wanted = source.shape[1] if self.n_components is None else self.n_components
        wanted = options.wanted_components(wanted, source.shape[1], "or None for all")
        if self.refine == "l1":
            source.require_memory('refine="l1"')
        most = wanted if isinstance(wanted, int) else source.shape[1]
        job = Job("sharpel", source.shape, most, self.refine, self._accepts_gaps())
        with progress_bar("SharpEl", most, "components", show=bool(self.verbose)) as progress:
            search = Search(
                float(self.penalty),
                bool(self.screen),
                advance=progress.advance,
                max_nonzero=None if self.max_nonzero is None else int(self.max_nonzero),
            )
            recipe = pca.Recipe(wanted, self.center, self.scale, self.refine, search, progress.tick)
            work = functools.partial(
                fit_sharpel, recipe=recipe, impute=job.impute, names=source.names, progress=progress
            )
            return self._fit_with(source, work, sample_weight, job)

    def _accepts_gaps(self) -> bool:
        return self.missing == "impute"

    def _scores_map(self) -> RowMap:
        kind = "transform" if self.projection == "l1" else "product"
        args = self._model(), self.projection
        return RowMap(imputation.scores_of, args, self.n_components_, kind, self._accepts_gaps())

    def _distances_map(self, orthogonal_cutoff: float) -> RowMap:
        args = self._model(), orthogonal_cutoff
        return RowMap(imputation.distances_of, args, 2, "product", self._accepts_gaps())
