"""Measure what refinement and imputation gain. Needs no R."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.datasets import discordance, planted_line, wrong_cells
from benchmarks.studies.command import Study, start
from benchmarks.studies.methods import OWN_METHODS, own_components
from benchmarks.studies.trials import scientific
from benchmarks.tables import print_table
from sharpel_gpu import SharpElPCA

_MISSING_SHARE = 0.1
_WIDTHS = (3, 10, 100)


def _means(study: Study, trial: Callable[[np.random.Generator], list[float]]) -> np.ndarray:
    return np.mean([trial(study.rng(run)) for run in range(study.replications)], axis=0)


def _discordance(method: str, rows: np.ndarray, direction: np.ndarray, center: bool) -> float:
    return discordance(direction, own_components(method, rows, 1, center=center)[0])


def _cells_trial(rng: np.random.Generator, shift: float, center: bool) -> list[float]:
    rows, direction, _ = wrong_cells(rng, 300, 100, shift=shift)
    return [_discordance(method, rows, direction, center) for method in OWN_METHODS]


def _trim_trial(rng: np.random.Generator, m: int) -> list[float]:
    rows, direction, is_outlier = planted_line(rng, 100, m)
    cases = ("SharpEl", rows), ("SharpEl + trim", rows), ("PCA", rows[~is_outlier])
    return [_discordance(*case, direction, center=True) for case in cases]


def _impute_trial(rng: np.random.Generator, m: int, center: bool) -> list[float]:
    rows, direction, _ = planted_line(rng, 100, m)
    missing = rng.random(rows.shape) < _MISSING_SHARE
    # A row without cells is an error, and says nothing about the line.
    gapped = np.where(missing, np.nan, rows)[~missing.all(axis=1)]
    imputed = SharpElPCA(1, center=center, missing="impute").fit(gapped).components_[0]
    return [_discordance("SharpEl", rows, direction, center), discordance(direction, imputed)]


def _low_rank_trial(rng: np.random.Generator) -> list[float]:
    rows = rng.normal(size=(100, 4)) @ rng.normal(size=(4, 20))
    bases = (own_components(method, rows, 4) for method in OWN_METHODS)
    return [np.linalg.norm(rows - rows @ basis.T @ basis) / np.linalg.norm(rows) for basis in bases]


def _print_cells(study: Study) -> None:
    rows = []
    for shift in (50, 500):
        for center in (False, True):
            means = _means(study, functools.partial(_cells_trial, shift=shift, center=center))
            gain = means[OWN_METHODS.index("PCA")] / means[OWN_METHODS.index("SharpEl + l1")]
            rows.append([f"±{shift}, center={center}", *map(scientific, means), f"{gain:.2f}"])
    header = ["shift", *OWN_METHODS, "PCA ÷ l1"]
    print_table("Mean discordance with 5% of the cells of 300 × 100 shifted", header, rows)


def _print_trim(study: Study) -> None:
    rows = []
    for m in _WIDTHS:
        means = _means(study, functools.partial(_trim_trial, m=m))
        loss = means[1] / means[2]
        rows.append([f"m = {m}", *map(scientific, means), f"{loss:.2f}"])
    header = ["columns", "SharpEl", "SharpEl + trim", "PCA of the inliers", "trim ÷ that"]
    print_table("Mean discordance with 10% outlying rows, centred", header, rows)


def _print_impute(study: Study) -> None:
    rows = []
    for m in _WIDTHS:
        for center in (False, True):
            means = _means(study, functools.partial(_impute_trial, m=m, center=center))
            loss = means[1] / means[0]
            rows.append([f"m = {m}, center={center}", *map(scientific, means), f"{loss:.2f}"])
    header = ["columns", "all cells", "10% missing", "ratio"]
    print_table("Mean discordance of SharpEl with 10% outlying rows and gaps", header, rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Print tables for refine="l1", refine="trim", missing="impute" and noiseless data."""
    # Discordances are skewed, so a ratio of their means needs more draws than the paper's ten.
    study = start(__doc__, argv, replications=100, peers="none")
    _print_cells(study)
    _print_trim(study)
    _print_impute(study)
    print_table(
        "Mean relative residual of four components, for 100 × 20 of exact rank 4",
        OWN_METHODS,
        [[scientific(mean) for mean in _means(study, _low_rank_trial)]],
    )


if __name__ == "__main__":
    main()
