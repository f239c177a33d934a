"""Flag slips and fill gaps in published tables, and look for the errors that they really hold."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from joblib import Memory

from benchmarks.peers import r_package_version
from benchmarks.studies import cell_peers, real_tables
from benchmarks.studies.real_tables import SETS, Spoiled, measurements, published
from benchmarks.studies.store import add_store_option
from benchmarks.tables import print_table
from sharpel_gpu import RobustPCA

_OURS, _UNSEEN, _DESPITE_SLIPS = "RobustPCA", "RobustPCA, unseen rows", "RobustPCA, with 1% slips"
_FLAG_MEASURES = ["Untouched cells flagged", "F1, 1% slips", "F1, 5% slips", "F1, swaps"]
_MOST_FILLED_COLUMNS = 35  # IterativeImputer is too slow beyond this.

#: Each method's figures on one table.
Figures = dict[str, np.ndarray]


class Trial(NamedTuple):
    """A table, and all the damage that is done to it."""

    clean: np.ndarray  # (n, m)
    spoiled: list[Spoiled]  # 1% slips, 5% slips, swaps
    gaps: np.ndarray  # (draws, n, m)

    @property
    def tables(self) -> np.ndarray:
        """The clean table and the spoiled ones; shape (4, n, m)."""
        return np.stack([self.clean, *(each.X for each in self.spoiled)])


def trial(clean: np.ndarray, seed: int, draws: int) -> Trial:
    """Draw the slips, the swaps and the gaps."""
    rng = np.random.default_rng(seed)
    spoiled = [real_tables.with_slips(clean, rng, share) for share in (0.01, 0.05)]
    spoiled.append(real_tables.with_swaps(clean, rng))
    return Trial(clean, spoiled, rng.random((draws, *clean.shape)) < 0.1)


def f1(flagged: np.ndarray, is_wrong: np.ndarray) -> float:
    """Return the harmonic mean of precision and recall."""
    return 2 * (flagged & is_wrong).sum() / (flagged.sum() + is_wrong.sum())


def fill_error(clean: np.ndarray, filled: np.ndarray, gaps: np.ndarray) -> float:
    """Return the root mean square error of the fills, in standard deviations."""
    return np.sqrt(np.mean(((filled - clean) / clean.std(axis=0))[gaps] ** 2))


def _fitted(X: np.ndarray) -> RobustPCA:
    return RobustPCA(scale=True).fit(X)


def _flags(X: np.ndarray) -> np.ndarray:
    return _fitted(X).cell_map(X).is_outlier


def unseen_flags(X: np.ndarray) -> np.ndarray:
    """Judge each random half of the rows by a fit to the other half."""
    flagged = np.empty(X.shape, bool)
    halves = np.array_split(np.random.default_rng(0).permutation(len(X)), 2)
    for seen, unseen in (halves, halves[::-1]):
        flagged[unseen] = _fitted(X[seen]).cell_map(X[unseen]).is_outlier
    return flagged


def flag_figures(case: Trial, methods: Sequence[str], store: Memory) -> Figures:
    """Return each method's `_FLAG_MEASURES`; NaN where it fails."""
    rules: dict[str, Callable[[np.ndarray], np.ndarray]] = {"Fence": cell_peers.fence}
    if "ours" in methods:
        rules[_OURS] = _flags
    if "unseen" in methods:
        rules[_UNSEEN] = unseen_flags
    flags = {name: np.stack([rule(X) for X in case.tables]) for name, rule in rules.items()}
    if "cellwise" in methods:
        found = store.cache(cell_peers.cellwise_flags)(case.tables)
        flags |= dict(zip(cell_peers.CELLWISE, found, strict=True))

    def figures(stack: np.ndarray) -> np.ndarray:
        untouched, *others = stack == 1
        scores = [f1(each, by.is_wrong) for each, by in zip(others, case.spoiled, strict=True)]
        return np.where(np.isnan(stack[:, 0, 0]), np.nan, [untouched.mean(), *scores])

    return {name: figures(stack) for name, stack in flags.items()}


def fill_figures(case: Trial, methods: Sequence[str], store: Memory) -> Figures:
    """Return each method's error in each draw of the gaps."""
    errors: dict[str, list[float]] = {}
    for gaps in case.gaps:
        found = store.cache(cell_peers.imputed)(case.clean, gaps)
        fills = dict(zip(cell_peers.IMPUTERS, found, strict=True))
        if "ours" in methods:
            for name, whole in ((_OURS, case.clean), (_DESPITE_SLIPS, case.spoiled[0].X)):
                X = np.where(gaps, np.nan, whole)
                fills[name] = _fitted(X).repair(X)
        for name, filled in fills.items():
            errors.setdefault(name, []).append(fill_error(case.clean, filled, gaps))
    return {name: np.array(each) for name, each in errors.items()}


def _by_method(found: dict[str, Figures]) -> Figures:
    """Stack the tables' figures, a row for each table."""
    methods = next(iter(found.values()))
    return {name: np.array([each[name] for each in found.values()]) for name in methods}


def _print_flags(title: str, found: dict[str, Figures]) -> None:
    def cells(row: np.ndarray, digits: int) -> list[str]:
        return [f"{row[0]:.{digits}%}", *(f"{each:.{digits}f}" for each in row[1:])]

    stacked = _by_method(found)
    print_table(
        f"{title}: flags, mean of {len(found)} tables",
        ["Method", *_FLAG_MEASURES, "Failed fits"],
        (
            [name, *cells(np.nanmean(rows, axis=0), 3), str(np.isnan(rows).sum())]
            for name, rows in stacked.items()
        ),
    )
    if _OURS not in stacked:
        return
    peers = [name for name in stacked if name not in (_OURS, _UNSEEN)]
    rows = []
    for name, figures in found.items():
        row = cells(figures[_OURS], 2)
        for j in range(1, len(row)):
            best = peers[np.nanargmax([figures[peer][j] for peer in peers])]
            if figures[best][j] > figures[_OURS][j]:
                row[j] += f" ({best} {figures[best][j]:.2f})"
        rows.append([name, *row])
    print_table(f"{title}: {_OURS}, and any peer ahead of it", ["Table", *_FLAG_MEASURES], rows)


def _print_fills(title: str, found: dict[str, Figures]) -> None:
    errors = {name: rows.mean(axis=1) for name, rows in _by_method(found).items()}
    base = errors["IterativeImputer"]
    print_table(
        f"{title}: fills of 10% gaps in {len(found)} tables, against IterativeImputer",
        ["Method", "Mean error", "Ratio of means", "Mean of ratios"],
        (
            [
                name,
                *(f"{x:.3f}" for x in (own.mean(), own.mean() / base.mean(), np.mean(own / base))),
            ]
            for name, own in errors.items()
        ),
    )
    print_table(
        f"{title}: error of the fills",
        ["Table", *errors],
        ([name, *(f"{own[i]:.3f}" for own in errors.values())] for i, name in enumerate(found)),
    )


def _print_real_errors() -> None:
    names = "carData:Davis", "ggplot2:diamonds", "ISLR:College"
    davis, diamonds, college = (measurements(published(name)) for name in names)
    is_size = diamonds.columns.isin(["x", "y", "z"])
    state = published(names[2])["rownames"] == "Michigan State University"
    known = [
        (
            "Davis",
            davis,
            {
                "row 12's weight and height, swapped": np.outer(
                    davis.index == 11, davis.columns.isin(["weight", "height"])
                ),
            },
        ),
        (
            "diamonds",
            diamonds,
            {
                "sizes over 20 mm": (diamonds.to_numpy() > 20) & is_size,
                "sizes of zero": (diamonds.to_numpy() == 0) & is_size,
            },
        ),
        (
            "College",
            college,
            {
                "percentages over 100": (college.to_numpy() > 100)
                & college.columns.isin(["PhD", "Grad.Rate"]),
                "Michigan State, large but right": np.outer(state, np.ones(college.shape[1], bool)),
            },
        ),
    ]
    rows = []
    for name, frame, kinds in known:
        flagged = _flags(frame.to_numpy())
        rows.append([name, "all", f"{flagged.sum():,} of {frame.count().sum():,}"])
        rows += [[name, kind, f"{flagged[at].sum()} of {at.sum()}"] for kind, at in kinds.items()]
    print_table("Whole tables, as published", ["Table", "Cells", "Flagged"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Print the means of each set of tables, then its tables one by one."""
    parts, methods = ["flags", "fills", "errors"], ["ours", "unseen", "cellwise"]
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    add("--methods", nargs="*", choices=methods, default=methods, help="beside the quick peers")
    add("--seed", type=int, default=11, help="of the slips and gaps")
    add("--draws", type=int, default=5, help="of the gaps")
    add_store_option(parser)
    options = parser.parse_args(argv)
    if options.draws < 1 or options.seed < 0:
        parser.error("give at least 1 draw, and a seed of 0 or more")
    real_tables.require_tables(parser)
    chosen = options.methods
    if "cellwise" in chosen and not r_package_version("cellWise"):
        print("R's cellWise is not installed, so DDC and MacroPCA are left out.")
        chosen = [each for each in chosen if each != "cellwise"]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for title in options.sets:
            cases = {
                name: trial(real_tables.table(name), options.seed, options.draws)
                for name in SETS[title]
            }
            if "flags" in options.parts:
                found = {name: flag_figures(cases[name], chosen, options.store) for name in cases}
                _print_flags(f"The {title} set", found)
            if "fills" in options.parts:
                found = {
                    name: fill_figures(case, chosen, options.store)
                    for name, case in cases.items()
                    if case.clean.shape[1] <= _MOST_FILLED_COLUMNS
                }
                _print_fills(f"The {title} set", found)
        if "errors" in options.parts:
            _print_real_errors()


if __name__ == "__main__":
    main()
