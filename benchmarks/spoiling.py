"""Spoil clean tables in the ways that real ones are spoiled, and judge a fit by the clean rows.

The tables are simulated, or ship with scikit-learn.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn import datasets

from benchmarks.datasets import low_rank

Tables = dict[str, tuple[np.ndarray, int]]

#: Each kind's share of cells, and their distance in standard deviations.
CELLS = {
    "5% cells at 1000 sd": (0.05, 1000),
    "10% cells at 6 sd": (0.1, 6),
    "10% cells at 3 sd": (0.1, 3),
}
#: Each kind's share of rows, and their distance from the subspace in standard deviations of PC1.
ROWS = {"10% rows at 50 sd": (0.1, 50), "20% rows at 3 sd": (0.2, 3), "30% rows at 6 sd": (0.3, 6)}
KINDS = ["clean", "two cells of -9999", *CELLS, *ROWS, "rows, cells and gaps"]
MORE_KINDS = [
    "15% of a column in other units",
    "5% cells zeroed",
    "15% rows shuffled",
    "20% rows of wide noise",
    "two clusters of 12%",
    "25% rows at 4 sd, as wide as the rest",
    "25% gaps",
]


class Case(NamedTuple):
    """A table before and after the damage."""

    name: str
    kind: str
    clean: np.ndarray
    spoiled: np.ndarray
    k: int


def standardised(X: np.ndarray) -> np.ndarray:
    """Give each column a mean of 0 and a standard deviation of 1."""
    return (X - X.mean(0)) / X.std(0)


def line(n: int, m: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the paper's line, with Laplace noise."""
    v = rng.uniform(-1, 1, m)
    return np.outer(rng.uniform(-100, 100, n), v / np.linalg.norm(v)) + rng.laplace(size=(n, m))


def plane(n: int, m: int, rng: np.random.Generator) -> np.ndarray:
    """Draw normal rows with two large variances, and alternating correlations."""
    axes = np.linalg.eigh((-0.9) ** abs(np.subtract.outer(range(m), range(m))))[1][:, ::-1]
    variances = np.r_[0.48 * m, 0.33 * m, np.full(m - 2, 0.1)]
    return (rng.normal(size=(n, m)) * np.sqrt(variances)) @ axes.T


def tables() -> Tables:
    """Return nine clean tables, each with its number of components."""
    rng = np.random.default_rng(0)
    return {
        "line 100 x 5": (line(100, 5, rng), 1),
        "line 300 x 100": (line(300, 100, rng), 1),
        "plane 100 x 20": (plane(100, 20, rng), 2),
        "plane 100 x 200": (plane(100, 200, rng), 2),
        "iris": (datasets.load_iris().data, 2),
        "wine": (standardised(datasets.load_wine().data), 3),
        "breast cancer": (standardised(datasets.load_breast_cancer().data), 3),
        "digits": (datasets.load_digits().data[:600], 5),
        "diabetes": (standardised(datasets.load_diabetes().data), 3),
    }


def more_tables(seed: int) -> Tables:
    """Return nine others, which are narrow, short, skewed or in mixed units."""
    rng = np.random.default_rng([seed, 1])
    return {
        "line 60 x 3": (line(60, 3, rng), 1),
        "line 1500 x 8": (line(1500, 8, rng), 1),
        "rank 2, 200 x 4": (low_rank(rng, 200, 4, 2, noise=0.3), 2),
        "rank 2, 40 x 6": (low_rank(rng, 40, 6, 2, noise=0.3), 2),
        "plane 150 x 10": (plane(150, 10, rng), 2),
        "rank 3, 300 x 7": (low_rank(rng, 300, 7, 3, noise=0.4), 3),
        "rank 3, 40 x 400": (low_rank(rng, 40, 400, 3, noise=0.6), 3),
        "mixed units 250 x 15": (low_rank(rng, 250, 15, 3, 0.3) * rng.lognormal(size=15), 3),
        "skewed 300 x 12": (np.exp(0.3 * low_rank(rng, 300, 12, 2, noise=0.3)), 2),
    }


def spoiled(clean: np.ndarray, k: int, kind: str, rng: np.random.Generator) -> np.ndarray:
    """Return a copy of a table of k components, with one of the kinds of damage."""
    X, (n, m) = clean.copy(), clean.shape
    mean, sd = clean.mean(0), clean.std(0)
    _, sizes, axes = np.linalg.svd(clean - mean, full_matrices=False)

    def cells(share: float, distance: float) -> None:
        wrong = rng.random(X.shape) < share
        X[wrong] = (mean + distance * sd * rng.choice([-1, 1], X.shape))[wrong]

    def some_rows(share: float) -> np.ndarray:
        return rng.permutation(n)[: int(share * n)]

    def cluster(share: float, distance: float, width: float = 0.3) -> None:
        wrong = some_rows(share)
        away = rng.normal(size=m) * (sd > 0)
        away -= axes[:k].T @ (axes[:k] @ away)
        away *= distance * sizes[0] / np.sqrt(n) / np.linalg.norm(away)
        X[wrong] = mean + away + width * (X[wrong] - mean)

    if kind in CELLS:
        cells(*CELLS[kind])
    elif kind in ROWS:
        cluster(*ROWS[kind])
    elif kind == "two cells of -9999":
        X[rng.integers(n, size=2), np.argsort(sd)[[-1, m // 2]]] = -9999
    elif kind == "rows, cells and gaps":
        cluster(0.1, 5)
        cells(0.05, 20)
        X[:, k + 1 :][rng.random((n, m - k - 1)) < 0.1] = np.nan
    elif kind == "15% of a column in other units":
        X[some_rows(0.15), np.argsort(sd)[m // 2]] *= 1000
    elif kind == "5% cells zeroed":
        X[rng.random(X.shape) < 0.05] = 0
    elif kind == "15% rows shuffled":
        wrong = some_rows(0.15)
        X[wrong] = rng.permuted(X[wrong], axis=1)
    elif kind == "20% rows of wide noise":
        wrong = some_rows(0.2)
        X[wrong] = mean + 4 * sd * rng.normal(size=(len(wrong), m))
    elif kind == "two clusters of 12%":
        cluster(0.12, 4)
        cluster(0.12, 4)
    elif kind == "25% rows at 4 sd, as wide as the rest":
        cluster(0.25, 4, width=1.0)
    elif kind == "25% gaps":
        X[rng.random(X.shape) < 0.25] = np.nan
        X[np.isnan(X).all(axis=1)] = mean
    elif kind != "clean":
        raise ValueError(f"unknown kind of damage: {kind}")
    return X


def cases(clean_tables: Tables, seed: int = 0, kinds: list[str] = KINDS) -> Iterator[Case]:
    """Yield each table under each kind of damage."""
    for i, (name, (clean, k)) in enumerate(clean_tables.items()):
        for j, kind in enumerate(kinds):
            yield Case(
                name, kind, clean, spoiled(clean, k, kind, np.random.default_rng([seed, i, j])), k
            )


def error_ratio(clean: np.ndarray, center: np.ndarray, components: np.ndarray) -> float:
    """Return a fit's error on the clean rows over that of ordinary PCA fitted to them; 1 is ideal.

    The error is the mean squared distance from the subspace, without the worst tenth of the rows.
    """

    def error(center: np.ndarray, components: np.ndarray) -> float:
        rows = clean - center
        squares = np.sort(((rows - rows @ components.T @ components) ** 2).sum(1))
        return float(squares[: int(0.9 * len(squares))].mean())

    axes = np.linalg.svd(clean - clean.mean(0), full_matrices=False)[2][: len(components)]
    return error(center, components) / error(clean.mean(0), axes)
