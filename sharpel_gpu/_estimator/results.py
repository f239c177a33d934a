"""What the estimators' maps return."""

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
        The Euclidean distance from the subspace, in the units of the scaled data. Under
        `RobustPCA`, both distances are those of the row as it is, wrong cells and all, from its
        group's centre if there are groups. A row with gaps is measured as if it were complete.
    score_cutoff, orthogonal_cutoff : float
        From the training rows. At the default level, about 2.5% of normal rows exceed each.
    is_outlier : bool array of shape (n,)
        Whether either distance is beyond its cut-off. An empty row has NaN distances, and no flag.
    group : integer array of shape (n,)
        From 0 for the rows of each group that `RobustPCA` left out, and −1 for all others.
    """

    score_distance: Array
    orthogonal_distance: Array
    score_cutoff: float
    orthogonal_cutoff: float
    is_outlier: Array
    group: Array = None


@dataclass(frozen=True, eq=False)
class CellMap:
    """What each cell should hold, given the rest of its row, and whether it does.

    Attributes
    ----------
    residuals : array of shape (n, m)
        Positive for a cell that is too high, and NaN in gaps. In standard deviations if the table
        is normal, and else on a scale that allows for its tails.
    expected : array of shape (n, m)
        In the data's units, from the cells of the row that are not flagged.
    is_outlier : bool array of shape (n, m)
        Whether the residual is beyond the cut-off, by default ±3.5.
    """

    residuals: Array
    expected: Array
    is_outlier: Array
