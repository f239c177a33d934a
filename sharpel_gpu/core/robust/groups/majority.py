"""Decide which of the groups that lie apart the components should describe.

A minority that the robust fit has left out is ambiguous: spiked samples should stay out, and a
small population should not. So the majority rules, unless there is none or the groups are alike.
"""

from sharpel_gpu._support.arrays import Array, namespace, ones_where, or_one
from sharpel_gpu.core.gaps import observed_in_rows, zero_in_gaps
from sharpel_gpu.core.robust.groups.membership import Membership, group_medians
from sharpel_gpu.core.robust.groups.partition import compressed
from sharpel_gpu.core.robust.settings import SETTINGS
from sharpel_gpu.core.stats.quantiles import medians


def group_scatters(deviations: Array, membership: Membership) -> Array:
    """Return each group's median row's root mean square of (n, m) standardised deviations."""
    xp = namespace(deviations)
    squares = xp.sum(zero_in_gaps(compressed(deviations)) ** 2, axis=1)
    sizes = xp.sqrt(squares / or_one(observed_in_rows(deviations)))
    return medians(xp.broadcast_to(sizes, membership.members.shape), membership.members)


def staying_groups(cells: Array, membership: Membership, kept: Array) -> Array:
    """Mark the groups that stay, shape (g,), given the rows that a fit of all of them kept."""
    xp, shares = namespace(kept), membership.sizes / namespace(kept).sum(membership.sizes)
    kept_shares = membership.means(kept[:, None])[:, 0]
    is_kept = (kept_shares >= 0.5) | (kept_shares == xp.max(kept_shares))
    if float(shares @ ones_where(is_kept, shares)) < SETTINGS.least_majority:
        return xp.ones_like(is_kept)

    centers = group_medians(cells, membership)
    scatters = group_scatters(cells - membership.of_rows(centers), membership)
    like = SETTINGS.like_scatter
    are_alike = (scatters[:, None] < like * scatters) & (scatters < like * scatters[:, None])
    is_alike = ones_where(are_alike, kept) @ ones_where(is_kept, kept) > 0
    apart = xp.sqrt(xp.sum((centers[:, None, :] - centers) ** 2, axis=2))
    among_kept = xp.max(apart * ones_where(is_kept[:, None] & is_kept, apart))
    is_near = (
        ones_where(apart < SETTINGS.like_distance * among_kept, kept) @ ones_where(is_kept, kept)
        > 0
    )
    is_large = shares @ ones_where(~is_kept, shares) > SETTINGS.large_group_share
    kept_share = shares * ones_where(is_kept, shares)
    is_peer = shares > SETTINGS.like_size * (kept_share @ shares) / xp.sum(kept_share)
    return is_kept | (is_alike & ((is_near & is_peer) | is_large))
