"""The methods that the studies compare, and how each is fitted to a stack of tables."""

import hashlib
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.peers import r_package_version, run_r
from sharpel_gpu import SharpElPCA


class Peer(NamedTuple):
    """A competitor in an R package."""

    package: str
    call: str  # of the table `x` and the count `k`
    slow: bool = False
    loadings: str = "fit$loadings"
    center: str = "numeric(ncol(x))"


VARIANTS = {"SharpEl": None, "SharpEl + l1": "l1", "SharpEl + trim": "trim"}
OWN_METHODS = ["PCA", *VARIANTS]
PEERS = {
    "L1-PCA": Peer("pcaL1", "l1pca(x, k, center = FALSE, projections = 'l2')", slow=True),
    "L1-PCAhp": Peer("pcaL1", "l1pcahp(x, k, center = FALSE)", slow=True),
    "PCA-L1": Peer("pcaL1", "pcal1(x, k, center = FALSE)"),
    "wPCA": Peer("pcaL1", "wl1pca(x, k, center = FALSE)", slow=True),
    "awPCA": Peer("pcaL1", "awl1pca(x, k, center = FALSE)", slow=True),
    "L1-PCA*": Peer("pcaL1", "l1pcastar(x, k, center = FALSE)", slow=True),
    "pcaPP": Peer("pcaPP", "PCAproj(x, k, center = numeric(ncol(x)))"),
    # ROBPCA has no uncentred form, so its centre is part of its answer.
    "ROBPCA": Peer("rrcov", "PcaHubert(x, k)", loadings="fit@loadings", center="fit@center"),
}

_FIT_EACH = """do.call(rbind, lapply(seq_len(nrow(stack) / {n}), function(index) {{
  set.seed(0)
  k <- {k}
  x <- stack[(index - 1) * {n} + seq_len({n}), ]
  fit <- {peer.call}
  rbind({peer.center}, t(as.matrix(unclass({peer.loadings}))[, seq_len(k), drop = FALSE]))
}}))"""


class Fits(NamedTuple):
    """One fitted subspace for each table of a stack."""

    centers: np.ndarray  # (tables, m)
    components: np.ndarray  # (tables, k, m)


def own_components(method: str, table: np.ndarray, k: int, *, center: bool = False) -> np.ndarray:
    """Fit PCA or a SharpEl variant, and return its components, of shape (k, m)."""
    if method == "PCA":
        table = table - table.mean(axis=0) if center else table
        return np.linalg.svd(table, full_matrices=False)[2][:k]
    return SharpElPCA(k, center=center, refine=VARIANTS[method]).fit(table).components_


def _run_peer(peer: Peer, stack: np.ndarray, k: int, time_limit: float) -> np.ndarray:
    """Return each table's centre above its components, in the shape (tables, 1 + k, m)."""
    _, n, m = stack.shape
    expression = _FIT_EACH.format(peer=peer, n=n, k=k)
    # One table goes first, so that a hopeless size costs one limit and not the whole stack's.
    answers = [
        run_r(
            peer.package,
            expression,
            {"stack": part.reshape(-1, m)},
            time_limit=time_limit * len(part),
        ).value
        for part in (stack[:1], stack[1:])
        if len(part)
    ]
    return np.concatenate(answers).reshape(len(stack), 1 + k, m)


@dataclass(frozen=True)
class Contest:
    """Fits every method. R's answers are stored, so that a rerun computes only PCA and SharpEl."""

    store: Path
    time_limit: float
    peers: str = "usual"  # or "none", or "all": the slow ones in the long series too

    def fit(self, stack: np.ndarray, k: int, *, long: bool = False) -> dict[str, Fits | str]:
        """Return each method's uncentred fits of (tables, n, m), or the reason why it has none."""
        found: dict[str, Fits | str] = {}
        for method in OWN_METHODS:
            components = np.stack([own_components(method, table, k) for table in stack])
            found[method] = Fits(np.zeros_like(stack[:, 0]), components)
        if self.peers != "none":
            for method, peer in PEERS.items():
                skip = long and peer.slow and self.peers != "all"
                found[method] = "not run" if skip else self._fit_peer(peer, stack, k)
        return found

    def _path(self, peer: Peer, suffix: str, *keys: object) -> Path:
        key = repr((peer.call, r_package_version(peer.package), *keys))
        return self.store / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}{suffix}"

    def _fit_peer(self, peer: Peer, stack: np.ndarray, k: int) -> Fits | str:
        if r_package_version(peer.package) is None:
            return "not installed"
        # In float32, so that a change of BLAS or of thread count does not miss the store.
        content = hashlib.sha256(stack.astype(np.float32).tobytes()).hexdigest()
        answer = self._path(peer, ".npy", k, stack.shape, content)
        setback = self._path(peer, ".txt", k, stack.shape[1:], self.time_limit)
        if not (answer.exists() or setback.exists()):
            self.store.mkdir(parents=True, exist_ok=True)
            print(f"R: {peer.call} on {stack.shape}", file=sys.stderr)
            try:
                np.save(answer, _run_peer(peer, stack, k, self.time_limit))
            except subprocess.TimeoutExpired:
                setback.write_text("timed out")
            except subprocess.CalledProcessError as error:
                print(error.stderr.decode(errors="replace")[-300:], file=sys.stderr)
                setback.write_text("failed")
        if not answer.exists():
            return setback.read_text()
        rows = np.load(answer)
        return Fits(rows[:, 0], rows[:, 1:]) if np.isfinite(rows).all() else "failed"
