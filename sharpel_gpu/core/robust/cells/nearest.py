"""Find the group that each row is most likely to be in, whatever its gaps and wrong cells."""

from sharpel_gpu._support.arrays import Array, at_most, first_largest, namespace, pick
from sharpel_gpu.core.gaps import zero_in_gaps
from sharpel_gpu.core.model import View
from sharpel_gpu.core.robust.e_step import posterior_of
from sharpel_gpu.core.robust.standardize import standardized

# Only so many groups, the nearest cell by cell, are tried with the factor model.
_CANDIDATES = 3


def shifts_of(view: View, group: Array | None) -> Array | float:
    """Return what the (n,) groups add to their rows, in the view's own units."""
    return 0.0 if group is None else namespace(group).take(view.offsets, group, axis=0)


def nearest_groups(rows: Array, view: View) -> Array | None:
    """Return the group of each of (n, m) rows with NaN; None if the view has no groups."""
    if (offsets := view.offsets) is None:
        return None
    xp, model, cap = namespace(rows), view.factors, view.factors.screen.cutoff
    widths = model.unit * xp.sqrt(xp.sum(model.loadings**2, axis=0) + model.noise**2)

    def rough_loss(index: int) -> Array:
        values = zero_in_gaps(standardized(rows, model.center + offsets[index, :], widths))
        return xp.sum(at_most(xp.abs(values), cap) ** 2, axis=1)

    def loss(group: Array) -> Array:
        found = posterior_of(rows - shifts_of(view, group), model, cutoffs=cap * view.scale)
        squares = at_most(xp.abs(found.residuals) / view.scale, cap) ** 2
        return xp.sum(squares, axis=1) + xp.sum(found.factors**2, axis=1)

    count = offsets.shape[0]
    ranked = xp.argsort(xp.stack([rough_loss(each) for each in range(count)], axis=1), axis=1)
    losses = [loss(ranked[:, place]) for place in range(min(count, _CANDIDATES))]
    return pick(ranked, first_largest(-xp.stack(losses, axis=1)))
