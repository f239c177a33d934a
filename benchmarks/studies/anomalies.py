"""Rank labelled anomalies in ADBench's sets, and monitor the Tennessee Eastman process."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from joblib import Memory
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from benchmarks.studies.store import add_store_option
from benchmarks.tables import print_table
from sharpel_gpu import RobustDetector, RobustPCA

_MOST_ROWS = 5000
_DETECTORS = ["RobustDetector", "IsolationForest", "5 neighbours", "50 neighbours"]
_FAULT_START = 160
_FALSE_ALARMS = 0.01
_STATISTICS = ["Score distance", "T²", "Orthogonal distance", "Q"]


def labelled_set(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a seeded sample of a set's rows, and which of them are anomalies."""
    with np.load(path) as arrays:
        X, y = arrays["X"], arrays["y"]
    rows = np.sort(np.random.default_rng(0).permutation(len(X))[:_MOST_ROWS])
    return X[rows].astype(float), y[rows] == 1


def _peer_scores(X: np.ndarray) -> list[np.ndarray]:
    """Return IsolationForest's scores, positive where it flags, and two neighbours' distances."""
    Z = StandardScaler().fit_transform(X)
    isolation = -IsolationForest(random_state=0).fit(Z).decision_function(Z)
    distances = NearestNeighbors(n_neighbors=50).fit(Z).kneighbors()[0]
    return [isolation, distances[:, 4], distances[:, 49]]


def detection(X: np.ndarray, is_anomaly: np.ndarray, store: Memory) -> list[float]:
    """Return each detector's AUROC, then the share of normal rows that the first two flag."""
    ours = -RobustDetector().fit(X).decision_function(X)
    scores = [ours, *store.cache(_peer_scores)(X)]
    return [
        *(roc_auc_score(is_anomaly, each) for each in scores),
        *(np.mean(each[~is_anomaly] > 0) for each in scores[:2]),
    ]


def _print_adbench(folder: Path, halves: Sequence[str], store: Memory) -> None:
    numbered = sorted((int(path.stem.split("_")[0]), path) for path in folder.glob("[0-9]*_*.npz"))
    header = ["Set", *_DETECTORS, *(f"Normal rows flagged, {name}" for name in _DETECTORS[:2])]
    for half in halves:
        found = {}
        for number, path in numbered:
            if number % 2 == (half == "odd"):
                X, is_anomaly = labelled_set(path)
                if is_anomaly.any():
                    found[path.stem] = detection(X, is_anomaly, store)
                else:
                    print(f"{path.stem} is left out: its sample holds no anomaly.")
        title = f"ADBench, {len(found)} {half}-numbered sets: AUROC"
        if found:
            found["Mean"] = np.mean(list(found.values()), axis=0)
        rows = (
            [name, *(f"{each:.3f}" for each in row[:-2]), *(f"{each:.1%}" for each in row[-2:])]
            for name, row in found.items()
        )
        print_table(title, header, rows)


def alarms(train: np.ndarray, normal: np.ndarray, runs: Sequence[np.ndarray], k: int) -> np.ndarray:
    """Return the share of each run's rows beyond each statistic's limit; shape (runs, 4).

    Each limit is set on the `normal` rows, so that all statistics give as many false alarms there.
    """
    ours, scaler = RobustPCA(k, scale=True).fit(train), StandardScaler().fit(train)
    pca = PCA(k, whiten=True, svd_solver="full").fit(scaler.transform(train))

    def statistics(X: np.ndarray) -> np.ndarray:
        found, Z = ours.outlier_map(X), scaler.transform(X)
        scores = pca.transform(Z)
        t_squared, q = (scores**2).sum(axis=1), ((Z - pca.inverse_transform(scores)) ** 2).sum(1)
        return np.c_[found.score_distance, t_squared, found.orthogonal_distance, q]

    limits = np.quantile(statistics(normal), 1 - _FALSE_ALARMS, axis=0)
    return np.array([(statistics(run) > limits).mean(axis=0) for run in runs])


def _print_process(folder: Path, counts: Sequence[int]) -> None:
    train = np.loadtxt(folder / "d00.dat").T  # This file alone has a row for each sensor.
    normal, *faulty = (np.loadtxt(path) for path in sorted(folder.glob("d[0-9][0-9]_te.dat")))
    runs = [run[_FAULT_START:] for run in faulty]
    rows = []
    for k in counts:
        found = alarms(train, normal, runs, k)
        behind = (found[:, 1::2] - found[:, ::2] > 0.05).T
        rows.append(
            [
                str(k),
                *(f"{share:.1%}" for share in found.mean(axis=0)),
                *(", ".join(map(str, np.flatnonzero(each) + 1)) or "none" for each in behind),
            ]
        )
    print_table(
        f"Tennessee Eastman, {len(runs)} faults: samples found at {_FALSE_ALARMS:.0%} false alarms",
        ["Components", *_STATISTICS, "Faults 5 points behind T²", "Faults 5 points behind Q"],
        rows,
    )


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables of each study whose folder is given."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--adbench", type=Path, help="folder of ADBench's classical sets, such as 4_breastw.npz")
    add("--halves", nargs="+", choices=["odd", "even"], default=["odd", "even"], help="of the sets")
    add("--tennessee", type=Path, help="folder of d00.dat, and d00_te.dat to d21_te.dat")
    add("--components", type=int, nargs="+", default=[2, 5, 9, 15, 30], help="for the process")
    add_store_option(parser)
    options = parser.parse_args(argv)
    if not (options.adbench or options.tennessee):
        parser.error("give --adbench, --tennessee or both")
    needed = [(options.adbench, "[0-9]*_*.npz")]
    needed += [(options.tennessee, name) for name in ("d00.dat", "d00_te.dat", "d01_te.dat")]
    for folder, pattern in needed:
        if folder and not any(folder.glob(pattern)):
            parser.error(f"{folder} holds no {pattern}; docs/studies.md says where the data is")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if options.tennessee:
            _print_process(options.tennessee, options.components)
        if options.adbench:
            _print_adbench(options.adbench, options.halves, options.store)


if __name__ == "__main__":
    main()
