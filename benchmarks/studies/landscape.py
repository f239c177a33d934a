"""Figures 1 and 2: the objective of a line in three dimensions, and the line of each method."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import minimize

from benchmarks.datasets import Planted, discordance, planted_line
from benchmarks.studies.command import start, style
from benchmarks.studies.trials import scientific
from benchmarks.tables import print_table
from sharpel_gpu import weighted_median

# Every line has one direction with both angles in this range.
_DEGREES = np.arange(181.0)


def direction_at(theta: np.ndarray | float, phi: np.ndarray | float) -> np.ndarray:
    """Return unit vectors, θ degrees round from x₁ in the x₁–x₂ plane and φ degrees from x₃."""
    theta, phi = np.broadcast_arrays(np.radians(theta), np.radians(phi))
    return np.stack([np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), np.cos(phi)], -1)


def angles_of(direction: np.ndarray) -> tuple[float, float]:
    """Return the θ and φ of a line, both from 0 to 180."""
    x1, x2, x3 = -direction if direction[1] < 0 else direction
    return np.degrees(np.arctan2(abs(x2), x1)), np.degrees(np.arctan2(np.hypot(x1, x2), x3))


def objective(rows: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the paper's objective (1) for directions of shape (..., m), with free L1 scores."""
    directions = directions[..., None, :]
    # A zero entry has no weight, so its ratio may be anything.
    scores = weighted_median(rows / np.where(directions == 0, 1, directions), np.abs(directions))
    return np.abs(rows - scores[..., None] * directions).sum(axis=(-2, -1))


def best_direction(rows: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Polish the lowest point of the objective's grid, whose axes are φ and θ."""
    phi, theta = _DEGREES[list(np.unravel_index(surface.argmin(), surface.shape))]
    found = minimize(
        lambda angles: objective(rows, direction_at(*angles)), [theta, phi], method="Nelder-Mead"
    )
    return direction_at(*found.x)


def _papers_example(rng: np.random.Generator) -> Planted:
    """Draw section 6.1's data around the line that the paper gives for its own 110 points."""
    rows, _, is_outlier = planted_line(rng, 110, 3, outlier_share=10 / 110)
    direction = direction_at(82.6, 134.8)
    rows[~is_outlier] = np.outer(rng.uniform(-100, 100, 100), direction) + rng.laplace(
        size=(100, 3)
    )
    return Planted(rows, direction, is_outlier)


def _plot_surface(axes: Axes, surface: np.ndarray, lines: dict[str, np.ndarray]) -> None:
    filled = axes.contourf(_DEGREES, _DEGREES, surface, levels=24, cmap="YlGnBu", alpha=0.6)
    axes.figure.colorbar(filled, label="objective (1)")
    for method, line in lines.items():
        marks = {"linestyle": "", "markersize": 10, "fillstyle": "none", "markeredgewidth": 1.5}
        axes.plot(*angles_of(line), **style(method) | marks)
    axes.set(xlabel="θ, degrees", ylabel="φ, degrees", title="the objective")


def _plot_lines(axes: Axes, planted: Planted, lines: dict[str, np.ndarray]) -> None:
    # The view is the plane of the true line and the outliers, in which the fits differ.
    outliers = planted.rows[planted.is_outlier].mean(axis=0)
    view = np.linalg.qr(np.column_stack([planted.direction, outliers]))[0]
    view *= np.sign(outliers @ view)
    axes.scatter(*(planted.rows @ view).T, s=14, color="silver")
    reach = np.linalg.norm(outliers)
    for method, line in lines.items():
        ends = np.outer([-reach, reach], line @ view / np.linalg.norm(line))
        axes.plot(*ends.T, **style(method))
    axes.set(xlabel="along the true line", ylabel="towards the outliers", title="the lines")
    axes.set_aspect("equal", adjustable="datalim")


def main(argv: Sequence[str] | None = None) -> None:
    """Print each method's objective beside the lowest found, and draw both figures."""
    study = start(__doc__, argv)
    planted = _papers_example(study.rng())
    surface = np.stack([objective(planted.rows, direction_at(_DEGREES, phi)) for phi in _DEGREES])
    fitted = study.contest.fit(planted.rows[None], 1)
    found = {"lowest found": best_direction(planted.rows, surface)} | {
        method: fits if isinstance(fits, str) else fits.components[0, 0]
        for method, fits in fitted.items()
    }

    def cells(line: np.ndarray | str) -> list[str]:
        if isinstance(line, str):
            return [line]
        numbers = (*angles_of(line), objective(planted.rows, line))
        return [*(f"{x:.1f}" for x in numbers), scientific(discordance(planted.direction, line))]

    print_table(
        "Lines for 100 rows and 10 outliers in three dimensions",
        ["method", "θ", "φ", "objective (1)", "discordance"],
        ([method, *cells(line)] for method, line in found.items()),
    )
    lines = {method: found[method] for method in fitted if not isinstance(found[method], str)}
    figure = Figure(figsize=(13, 5.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    _plot_surface(left, surface, lines)
    _plot_lines(right, planted, lines)
    study.save(figure, "landscape")


if __name__ == "__main__":
    main()
