"""The result of `SharpElPCA.outlier_map`."""

from dataclasses import dataclass

from sharpel_gpu._support.arrays import Array


@dataclass(frozen=True, eq=False)
class OutlierMap:
    """How far each row lies along the fitted subspace, and how far off it.

    Attributes
    ----------
    score_distance : array of shape (n,)
        The distance within the subspace, in robust standard deviations of the training scores.
    orthogonal_distance : array of shape (n,)
        The Euclidean distance from the subspace, in the units of the scaled data.
    score_cutoff, orthogonal_cutoff : float
        Fixed at fit time. About 2.5% of normally distributed rows exceed each.
    is_outlier : bool array of shape (n,)
        Whether either distance is beyond its cut-off.
    """

    score_distance: Array
    orthogonal_distance: Array
    score_cutoff: float
    orthogonal_cutoff: float
    is_outlier: Array
