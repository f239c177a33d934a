"""Fit spoiled tables with each method, and see how far the fit is from that of the clean ones."""

import argparse
import functools
import importlib.util
import subprocess
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from sklearn.decomposition import PCA

from benchmarks import spoiling
from benchmarks.peers import MACRO_PCA, r_package_version, run_r
from benchmarks.spoiling import Case, error_ratio
from benchmarks.tables import print_table
from sharpel_gpu import RobustPCA, SharpElPCA

#: Takes a table and k, and returns a centre and components.
Method = Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]

SETS: dict[str, Callable[[int], list[Case]]] = {
    "standard": lambda seed: list(spoiling.cases(spoiling.tables(), seed)),
    "other tables": lambda seed: list(spoiling.cases(spoiling.more_tables(seed), seed)),
    "other damage": lambda seed: list(spoiling.cases(spoiling.tables(), seed, spoiling.MORE_KINDS)),
}
_COVERAGE = 0.6  # ROBPCA's alpha, low enough for 30% outliers


def _median_filled(X: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(X), np.nanmedian(X, axis=0), X)


def _ordinary(X: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    pca = PCA(k, svd_solver="full").fit(_median_filled(X))
    return pca.mean_, pca.components_


def _sharpel(X: np.ndarray, k: int, refine: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    missing = "impute" if np.isnan(X).any() else "raise"
    pca = SharpElPCA(k, refine=refine, missing=missing).fit(X)
    return pca.center_, pca.components_


def _robust(X: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    pca = RobustPCA(k).fit(X)
    return pca.center_, pca.components_


def _macro(X: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    # It leaves out constant and discrete columns, which get their median and no loadings.
    fit = f"f <- {MACRO_PCA.format(k=k)}; used <- f$DDC$colInAnalysis"
    fit += "; if (is.null(used)) used <- seq_len(ncol(X))"
    call = f"{{{fit}; rbind(used, f$center, t(f$loadings))}}"
    used, *found = run_r("cellWise", call, {"X": X}).value
    whole = np.vstack([np.nanmedian(X, axis=0), np.zeros((len(found) - 1, X.shape[1]))])
    whole[:, used.astype(int) - 1] = found
    return whole[0], whole[1:]


def _rrcov(X: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    fit = f"set.seed(0); f <- PcaHubert(X, k = {k}, kmax = {k}, alpha = {_COVERAGE})"
    found = run_r(
        "rrcov", f"{{{fit}; rbind(f@center, t(f@loadings))}}", {"X": _median_filled(X)}
    ).value
    return found[0], found[1:]


def _robpy(X: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    from robpy.pca import ROBPCA

    pca = ROBPCA(n_components=k, alpha=_COVERAGE, random_seed=0).fit(_median_filled(X))
    return np.ravel(pca.location_), np.linalg.qr(pca.components_)[0].T


def methods(groups: Sequence[str]) -> dict[str, Method | None]:
    """Return the methods of some groups; None for one that is not installed."""
    chosen: dict[str, Method | None] = {}
    if "ours" in groups:
        chosen["RobustPCA"] = _robust
    if "plain" in groups:
        chosen |= {"PCA": _ordinary, "SharpElPCA": _sharpel}
        chosen |= {
            f"SharpElPCA, {each}": functools.partial(_sharpel, refine=each)
            for each in ("trim", "l1")
        }
    if "macropca" in groups:
        chosen["MacroPCA"] = _macro if r_package_version("cellWise") else None
    if "rrcov" in groups:
        chosen["ROBPCA, rrcov"] = _rrcov if r_package_version("rrcov") else None
    if "robpy" in groups:
        chosen["ROBPCA, robpy"] = _robpy if importlib.util.find_spec("robpy") else None
    return chosen


def ratio_of(method: Method, case: Case) -> float:
    """Return a method's error ratio on a case; NaN if it gives no fit."""
    try:
        return error_ratio(case.clean, *method(case.spoiled, case.k))
    except (subprocess.CalledProcessError, ValueError, np.linalg.LinAlgError):
        return np.nan


def _row(name: str, method: Method | None, cases: list[Case]) -> list[str]:
    if method is None:
        return [name, "not installed"]
    ratios = np.array([ratio_of(method, case) for case in cases])
    counts = np.sum(ratios <= 1.25), np.sum(ratios > 1.5), np.sum(np.isnan(ratios))
    if np.isnan(ratios).all():
        return [name, *map(str, counts)]
    worst = cases[np.nanargmax(ratios)]
    return [name, *map(str, counts), f"{np.nanmax(ratios):,.2f}", f"{worst.name}, {worst.kind}"]


def main(argv: Sequence[str] | None = None) -> None:
    """Print a table for each set of cases."""
    groups = ["ours", "plain", "macropca", "rrcov", "robpy"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--methods", nargs="+", choices=groups, default=groups)
    parser.add_argument("--every", type=int, default=1, help="take only every n-th case")
    options = parser.parse_args(argv)
    for title in options.sets:
        cases = [case for seed in options.seeds for case in SETS[title](seed)][:: options.every]
        with warnings.catch_warnings(action="ignore"):
            print_table(
                f"{title}: {len(cases)} cases",
                ["Method", "Within 1.25", "Over 1.5", "No fit", "Worst", "Worst case"],
                (_row(*named, cases) for named in methods(options.methods).items()),
            )


if __name__ == "__main__":
    main()
