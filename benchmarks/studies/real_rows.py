"""Flag rows in published tables, in labelled groups, among known outliers and in normal data."""

import argparse
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.decomposition import PCA
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

from benchmarks.datasets import low_rank
from benchmarks.peers import r_package_version, run_r
from benchmarks.studies import real_tables
from benchmarks.studies.real_tables import SETS, measurements, published
from benchmarks.tables import print_table
from sharpel_gpu import RobustPCA

_LABELLED = {"MASS:fgl": "type", "dslabs:olive": "area", "dslabs:tissue_gene_expression": "y"}
_SCORES = 5
_NORMAL_SHAPES = [(50, 10), (100, 200), (1000, 5), (1000, 30)]
_LEVELS = [0.95, 0.975, 0.99]


class Known(NamedTuple):
    """A data set of an R package, its outliers in the literature, and the fits to try."""

    package: str
    name: str
    columns: slice
    outliers: Sequence[int]  # counted from 1, as in R
    components: Sequence[int]
    scale: bool = False


KNOWN = [
    Known("rrcov", "octane", slice(1, None), [25, 26, 36, 37, 38, 39], [2]),
    Known("robustbase", "hbk", slice(3), range(1, 15), [2]),
    Known("robustbase", "starsCYG", slice(None), [11, 20, 30, 34], [1]),
    Known("cellWise", "data_glass", slice(None), range(143, 181), [3]),
    Known("cellWise", "data_philips", slice(None), range(491, 566), [2]),
    Known("cellWise", "data_philips", slice(None), range(491, 566), [2, 3, 4, 5], scale=True),
]


def _flagged(X: np.ndarray, k: int = 2, *, scale: bool = True) -> np.ndarray:
    return RobustPCA(k, scale=scale).fit(X).outlier_map(X).is_outlier


def _print_shares() -> None:
    for title, names in SETS.items():
        shares = {name: _flagged(real_tables.table(name)).mean() for name in names}
        ranked = sorted(shares.items(), key=lambda each: -each[1])
        values = list(shares.values())
        rows = [("Mean", np.mean(values)), ("Median", np.median(values)), *ranked]
        print_table(
            f"The {title} set, as published",
            ["Table", "Rows flagged"],
            ([name, f"{share:.1%}"] for name, share in rows),
        )


def _accuracy(scores: np.ndarray, labels: np.ndarray) -> float:
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return cross_val_score(KNeighborsClassifier(15), scores, labels, cv=folds).mean()


def group_rows(X: np.ndarray, labels: np.ndarray) -> Iterator[list[str]]:
    """Yield each fit's name, its most flagged class, and a classifier's accuracy on its scores."""
    fits = {
        "groups=labels": (False, labels),
        "keep_groups=True": (True, None),
        "default": (False, None),
    }
    for title, (keep_groups, groups) in fits.items():
        pca = RobustPCA(_SCORES, scale=True, keep_groups=keep_groups).fit(X, groups=groups)
        flagged = pca.outlier_map(X).is_outlier
        share, worst = max((flagged[labels == each].mean(), each) for each in np.unique(labels))
        yield [title, f"{share:.0%} of {worst}", f"{_accuracy(pca.transform(X), labels):.3f}"]
    scores = PCA(_SCORES, svd_solver="full").fit_transform(StandardScaler().fit_transform(X))
    yield ["PCA", "", f"{_accuracy(scores, labels):.3f}"]


def _print_groups() -> None:
    for name, column in _LABELLED.items():
        frame = published(name)
        print_table(
            f"{name}, by {column}",
            ["Fit", "Most flagged class", "Accuracy of 15 neighbours"],
            group_rows(measurements(frame).to_numpy(), frame[column].to_numpy(str)),
        )


def known_rows(known: Known) -> Iterator[list[str]]:
    """Yield, for each fit, how many of the known outliers and of the other rows are flagged."""
    if not r_package_version(known.package):
        yield [known.name, f"R's {known.package} is not installed"]
        return
    X = run_r(known.package, f"get(data({known.name}))", {}).value[:, known.columns]
    is_known = np.isin(np.arange(1, len(X) + 1), known.outliers)
    for k in known.components:
        flagged = _flagged(X, k, scale=known.scale)
        counts = (f"{flagged[rows].sum()} of {rows.sum()}" for rows in (is_known, ~is_known))
        yield [known.name, f"{k}, scaled" if known.scale else str(k), *counts]


def _print_known() -> None:
    print_table(
        "The literature's outliers",
        ["Data", "Components", "Known outliers flagged", "Other rows flagged"],
        (row for known in KNOWN for row in known_rows(known)),
    )


def normal_shares(n: int, m: int, draws: int) -> np.ndarray:
    """Return the share of normal rows flagged at each level; shape (2, levels): fitted, and new."""
    shares = []
    for seed in range(draws):
        X = low_rank(np.random.default_rng(seed), n + 1000, m, noise=0.5)
        pca = RobustPCA().fit(X[:n])
        flags = np.array([pca.outlier_map(X, level).is_outlier for level in _LEVELS])
        shares.append([flags[:, :n].mean(axis=1), flags[:, n:].mean(axis=1)])
    return np.mean(shares, axis=0)


def _print_levels() -> None:
    rows = [["Two independent cut-offs", *(f"{1 - level**2:.1%}" for level in _LEVELS)]]
    for n, m in _NORMAL_SHAPES:
        shares = normal_shares(n, m, draws=10).T
        rows.append([f"{n:,} × {m}", *(f"{fitted:.1%}, {new:.1%}" for fitted, new in shares)])
    header = ["Table", *(f"level={level}" for level in _LEVELS)]
    print_table("Normal data of rank 2: fitted rows flagged, and new rows", header, rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables of each part."""
    parts = {
        "shares": _print_shares,
        "groups": _print_groups,
        "known": _print_known,
        "level": _print_levels,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    options = parser.parse_args(argv)
    if {"shares", "groups"} & set(options.parts):
        real_tables.require_tables(parser)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in options.parts:
            parts[name]()


if __name__ == "__main__":
    main()
