"""Seeded synthetic data, for the benchmarks and the tests."""

from typing import NamedTuple

import numpy as np


class Planted(NamedTuple):
    """Rows around a known line through the origin."""

    rows: np.ndarray  # (n, m)
    direction: np.ndarray  # (m,), a unit vector
    is_outlier: np.ndarray  # (n,)


def planted_line(
    rng: np.random.Generator,
    n: int,
    m: int,
    outlier_share: float = 0.1,
    direction: np.ndarray | None = None,
) -> Planted:
    """Draw the data of the paper's section 6.1; the outliers are the last rows."""
    if direction is None:
        direction = rng.uniform(-1, 1, m)
        direction /= np.linalg.norm(direction)
    rows = np.outer(rng.uniform(-100, 100, n), direction)
    is_outlier = np.arange(n) >= n - round(outlier_share * n)
    rows[is_outlier] = 0
    rows[is_outlier, :5] = rng.uniform(100, 150, (is_outlier.sum(), min(5, m)))
    return Planted(rows + rng.laplace(size=(n, m)), direction, is_outlier)


def wrong_cells(
    rng: np.random.Generator, n: int, m: int, share: float = 0.05, shift: float = 50.0
) -> Planted:
    """Draw a planted line without outlying rows, and move a share of its cells by ±shift."""
    planted = planted_line(rng, n, m, outlier_share=0)
    shifts = (rng.random((n, m)) < share) * rng.choice([-shift, shift], (n, m))
    return planted._replace(rows=planted.rows + shifts)


def heavy_tailed(rng: np.random.Generator, n: int, m: int, rank: int = 5) -> np.ndarray:
    """Draw a product of normal factors, plus heavy-tailed noise: 0.1·t(2)."""
    return rng.normal(size=(n, rank)) @ rng.normal(size=(rank, m)) + 0.1 * rng.standard_t(2, (n, m))


def hard_cases(rng: np.random.Generator, n: int, m: int) -> dict[str, np.ndarray]:
    """Draw the four kinds of table whose pivots float32 cannot tell apart."""
    rank_one = np.outer(rng.normal(size=n), rng.normal(size=m))
    huge_row = rng.normal(size=(n, m))
    huge_row[0] *= 1e9
    return {
        "exact rank 1": rank_one,
        "rank 1 + 1e-7 noise": rank_one + 1e-7 * rng.normal(size=(n, m)),
        "offset 1e5": rng.normal(size=(n, m)) + 1e5,
        "one row × 1e9": huge_row,
    }


def discordance(direction: np.ndarray, other: np.ndarray) -> float:
    """Return 1 − |cos| of the angle between two vectors."""
    return float(1 - abs(direction @ other) / np.linalg.norm(direction) / np.linalg.norm(other))


def low_rank(
    rng: np.random.Generator, n: int, m: int, k: int = 2, noise: float = 0.1
) -> np.ndarray:
    """Draw a normal table of rank k, plus normal noise."""
    return rng.normal(size=(n, k)) @ rng.normal(size=(k, m)) + noise * rng.normal(size=(n, m))
