"""Fit the factor model to what varies within groups, so that no group looks like outliers."""

from sharpel_gpu._support.arrays import (
    Array,
    arange,
    at_least,
    count_true,
    first_largest,
    namespace,
    ones_where,
    or_one,
)
from sharpel_gpu.core.model import Groups
from sharpel_gpu.core.robust.factor_fit import FactorFit, fit_factors
from sharpel_gpu.core.robust.groups.majority import group_scatters, staying_groups
from sharpel_gpu.core.robust.groups.membership import Membership, group_medians
from sharpel_gpu.core.robust.sample import DrawnRows, FitProblem
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.robust.standardize import standardized


def deviations_of(rows: Array, groups: Groups | None, group: Array | None) -> Array:
    """Return (n, m) rows as the factor model sees them, given the (n,) groups that they are in."""
    if groups is None:
        return rows
    xp = namespace(rows)
    return (rows - xp.take(groups.origins, group, axis=0)) / xp.take(groups.spreads, group)[:, None]


def rows_of(deviations: Array, groups: Groups | None, group: Array | None) -> Array:
    """Undo `deviations_of`."""
    if groups is None:
        return deviations
    xp = namespace(deviations)
    spreads = xp.take(groups.spreads, group)[:, None]
    return deviations * spreads + xp.take(groups.origins, group, axis=0)


def stays(groups: Groups | None, group: Array | None) -> Array | float:
    """Return ones for the rows whose group the components describe."""
    if groups is None:
        return 1.0
    return namespace(group).take(ones_where(groups.left_out < 0, groups.left_out), group)


def _groups(drawn: DrawnRows, membership: Membership, centers: Array, stay: Array) -> Groups:
    xp, units = namespace(centers), drawn.units
    deviations = standardized(
        drawn.rows - membership.of_rows(centers), 0 * units.center, units.unit
    )
    scatters = group_scatters(deviations, membership)
    weights = membership.sizes * ones_where(stay & (scatters > 0), scatters)
    spreads = at_least(scatters / or_one(weights @ scatters / or_one(xp.sum(weights))), 1.0)
    # A group that is left out is measured from the nearest one that stays.
    points = (centers - units.center) / units.unit
    squares = xp.sum(points * points, axis=1)
    apart = squares[:, None] + squares - 2 * points @ points.T
    nearest = first_largest(xp.where(stay, -apart, xp.full_like(apart, -xp.inf)))
    homes = xp.where(stay, arange(stay.shape[0], nearest), nearest)
    left = ones_where(~stay, spreads)
    return Groups(
        xp.take(centers, homes, axis=0),
        xp.take(spreads, homes),
        xp.cumulative_sum(left) * left - 1,
        xp.ones_like(xp.stack([spreads, spreads], axis=1)),
    )


def fit_within_groups(
    problem: FitProblem,
    drawn: DrawnRows,
    membership: Membership,
    centers: Array,
    n_factors: int | None,
) -> tuple[FactorFit, Groups]:
    """Fit the groups that stay, about their (g, m) centres."""
    xp, earlier = namespace(centers), 0
    # What passes for an indicator among unlike columns may be a gross error among comparable ones.
    units = drawn.units_for(problem)
    medians = group_medians(drawn.standardized(units).cells, membership) * units.unit + units.center
    centers = xp.where(xp.abs(centers - medians) > SETTINGS.reject * units.unit, medians, centers)
    stay = membership.sizes > 0
    if problem.labels is None and not problem.keep_groups:
        stay = membership.sizes >= SETTINGS.clear_majority * drawn.worth
    if not count_true(stay):
        plain = fit_factors(problem, drawn, n_factors)
        stay = staying_groups(drawn.standardized().cells, membership, plain.kept)
        earlier = plain.n_iter
    groups = _groups(drawn, membership, centers, stay)
    counted = drawn.counted * stays(groups, membership.group) * membership.has_others
    origin = xp.zeros_like(units.center)
    within = drawn._replace(
        rows=deviations_of(drawn.rows, groups, membership.group),
        counted=counted,
        worth=float(xp.sum(counted)),
        summary=drawn.summary._replace(center=origin),
        units=drawn.units._replace(center=origin),
    )
    fit = fit_factors(problem, within, n_factors)
    return fit._replace(n_iter=fit.n_iter + earlier), groups
