"""Which group each row of a sample is in, and the groups' averages."""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, arange, namespace, ones_where, or_one
from sharpel_gpu.core.gaps import observed_in_columns
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.stats.quantiles import middles


class Membership(NamedTuple):
    """The g groups of n rows, largest first."""

    group: Array  # (n,), integers
    members: Array  # (g, n): each row's weight, in its own group
    sizes: Array  # (g,): how many independent rows each is worth

    def means(self, values: Array) -> Array:
        """Average (n, c) values in each group; shape (g, c)."""
        return self.members @ values / or_one(self.sizes)[:, None]

    def of_rows(self, values: Array) -> Array:
        """Give each row its group's entry of `values`."""
        return namespace(values).take(values, self.group, axis=0)

    def split(self, *arrays: Array) -> list[tuple[Array, ...]]:
        """Return for each group its rows' weights, and its rows of `arrays`."""
        xp, found = namespace(self.members), []
        for index in range(self.sizes.shape[0]):
            (which,) = xp.nonzero(self.group == index)
            with_weights = self.members[index, :], *arrays
            found.append(tuple(xp.take(each, which, axis=0) for each in with_weights))
        return found

    @property
    def has_others(self) -> Array:
        """Ones for the rows whose group has others, shape (n,). Only those show any scatter."""
        return self.of_rows(ones_where(self.sizes > SETTINGS.lone_row, self.sizes))


def membership_of(labels: Array, weights: Array) -> Membership | None:
    """Gather rows by their (n,) labels. None if those that have weight are all in one group."""
    xp = namespace(weights)
    names = xp.sort(xp.unique_values(labels[weights > 0]))
    if names.shape[0] < 2:
        return None
    members = ones_where(names[:, None] == labels, weights)
    members = xp.take(members, xp.argsort(-(members @ weights), stable=True), axis=0)
    numbers = xp.astype(arange(names.shape[0], labels), weights.dtype)
    group = xp.astype(numbers @ members, labels.dtype)
    return Membership(group, members * weights, members @ weights)


def group_medians(cells: Array, membership: Membership) -> Array:
    """Return each group's medians of (n, m) standardised cells with NaN; shape (g, m).

    A group of one or two rows cannot outvote a wrong cell, so the table's centre has a say there.
    """
    xp, found = namespace(cells), []
    for weights, own in membership.split(cells):
        lower, upper = middles(own.T, weights)
        nearer = xp.where(xp.abs(lower) <= xp.abs(upper), lower, upper)
        is_few = observed_in_columns(own, weights[:, None]) < 2.5
        is_gross = (xp.abs(nearer) > SETTINGS.gross_residual) & is_few
        found.append(nearer * ones_where(~is_gross, nearer))
    return xp.stack(found)
