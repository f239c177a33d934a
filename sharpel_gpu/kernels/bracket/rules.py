"""What is known of each f_pj, and how a tangent adds to it. docs/method.md derives the bounds.

Columns have unit L1 norm here, so f_pj(0) = 1 and the minimum lies in [−2, 2]. The rules are
written once: the portable body runs them on arrays, and the CPU body compiles them for vectors.
"""

from typing import NamedTuple

from sharpel_gpu._support.arrays import Array, namespace

# A first slope aims past the minimum, so that its tangent and the origin's enclose it. It does so
# by this share of itself at most, and by this many times 1/√n, about as far as it may be off.
_MOST_OVERSHOOT = 1.0
_OVERSHOOT = 1.5


class Traits(NamedTuple):
    """What the rules need to know of a pivot."""

    penalty: Array  # μ, from 0 to 2
    pull_error: Array  # how far `origin_pulls` may be off
    stride: Array  # how far slopes go for a given pull: 1 for light tails, and less for heavy ones


class Round(NamedTuple):
    """What all pairs share in one round."""

    relative_error: float  # ρ
    scatter: float  # 1/√n
    step: float  # a slope moves by step·stride·|g|·f at most
    secant: float  # 1 to aim at the secant's root of g next, or 0 for the tangents' crossing


class Pairs(NamedTuple):
    """A falling and a rising line that lie below each f_pj at its minimum, and what they prove."""

    left_slope: Array  # where the line touches f
    left_intercept: Array
    left_gradient: Array
    right_slope: Array
    right_intercept: Array
    right_gradient: Array
    floor: Array  # floor ≤ min f ≤ least, but for the margin that is common to all pairs
    least: Array
    trial: Array  # the slope to try next


def where(chosen: Array, a: Array, b: Array) -> Array:
    """Choose entry by entry. One of `a` and `b` may be a number."""
    return namespace(chosen).where(chosen, a, b)


def larger(a: Array, b: Array) -> Array:
    """Return the larger entries; `b` may be a number."""
    return where(a > b, a, b)


def smaller(a: Array, b: Array) -> Array:
    """Return the smaller entries; `b` may be a number."""
    return where(a < b, a, b)


def root(a: Array) -> Array:
    """Return the square roots."""
    return namespace(a).sqrt(a)


def opened(pull: Array, traits: Traits, now: Round) -> tuple[Pairs, Array]:
    """Start from the tangents at slope zero. Also guess each minimum, as for normal data."""
    zero, size, error = pull * 0.0, abs(pull), now.relative_error
    steepness = larger(size + (traits.pull_error - traits.penalty), 0.0)
    # The tangent bounds only the side that the minimum is on, so the pull's sign must be sure.
    is_sure = (size > traits.pull_error) & (steepness > 0.0)
    falls, rises = is_sure & (pull > 0.0), is_sure & (pull < 0.0)

    size, penalty = smaller(size, 1.0), smaller(traits.penalty, 1.0)
    rest, kept = 1.0 - size * size, root(1.0 - penalty * penalty)
    stride, spread = 1.0 - (1.0 - traits.stride) * rest, root(rest)
    gain = where(size > penalty, 1.0 - spread * kept - penalty * size, 0.0)
    trial = larger(size - spread * (penalty / larger(kept, 1e-9)), 0.0) * stride
    trial = trial + smaller(trial * _MOST_OVERSHOOT, rest * (_OVERSHOOT * now.scatter))
    # Where no tangent is known, the asymptote |v| − 1 stands in.
    pairs = Pairs(
        where(falls, zero, -2.0),
        where(falls, zero + 1.0, -1.0) - error,
        where(falls, -steepness, -1.0),
        where(rises, zero, 2.0),
        where(rises, zero + 1.0, -1.0) - error,
        where(rises, steepness, 1.0),
        larger((1.0 - steepness) / (1.0 + steepness) - error, 0.0),
        zero + 1.0,
        where(pull < 0.0, -trial, trial),
    )
    return pairs, 1.0 - stride * gain


def narrowed(
    old: Pairs,
    slope: Array,
    value: Array,
    gradient: Array,
    shortfall: Array,
    traits: Traits,
    now: Round,
) -> Pairs:
    """Take in one more tangent to each f_pj, but for those whose `slope` is NaN.

    Beyond rounding, f_pj lies at most `shortfall` above the tangent at `slope`.
    """
    asked, error = slope == slope, now.relative_error
    value = value + traits.penalty * abs(slope)
    gradient = gradient + where(slope < 0.0, -traits.penalty, traits.penalty)
    intercept, steepness = value * (1.0 - error) - gradient * slope, abs(gradient)
    falls, rises = asked & (gradient < 0.0), asked & (gradient >= 0.0)
    left_slope = where(falls, slope, old.left_slope)
    left_intercept = where(falls, intercept, old.left_intercept)
    left_gradient = where(falls, gradient, old.left_gradient)
    right_slope = where(rises, slope, old.right_slope)
    right_intercept = where(rises, intercept, old.right_intercept)
    right_gradient = where(rises, gradient, old.right_gradient)

    # Two bounds: the level mix of the two lines, and the new one against the triangle inequality.
    turn = right_gradient - left_gradient
    share, drop = right_gradient / turn, left_intercept - right_intercept
    cone = (value - (value + shortfall) * steepness) / (1.0 + steepness) - value * error
    floor = where(asked, larger(right_intercept + share * drop, cone), 0.0)

    # The secant of g is quick on smooth sums, and the tangents' crossing finds a kink.
    aim = right_slope + share * (left_slope - right_slope) if now.secant else drop / turn
    reach = value * steepness * (now.step * traits.stride)
    trial = slope + larger(smaller(aim - slope, reach), -reach)
    return Pairs(
        left_slope,
        left_intercept,
        left_gradient,
        right_slope,
        right_intercept,
        right_gradient,
        larger(floor, old.floor),
        where(asked, smaller(value, old.least), old.least),
        where(asked, larger(smaller(trial, 2.0), -2.0), old.trial),
    )
