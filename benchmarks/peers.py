"""Run R packages through Rscript, where they are installed."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: The call of MacroPCA on X, unscaled, for `k` components.
MACRO_PCA = (
    "MacroPCA(X, k = {k}, "
    "MacroPCApars = list(scale = FALSE, silent = TRUE, DDCpars = list(silent = TRUE)))"
)

_READ = "{name} <- matrix(readBin('{name}', 'double', {size}), nrow = {rows}, byrow = TRUE)"
_TIME_AND_WRITE = """
suppressMessages(library({package}))
seconds <- numeric({repeats})
for (run in seq_along(seconds)) {{
  started <- Sys.time()
  result <- {expression}
  seconds[run] <- as.numeric(Sys.time() - started, units = 'secs')
}}
result <- as.matrix(result)
writeBin(as.double(c(median(seconds), nrow(result), t(result))), 'result')
"""


class PeerResult(NamedTuple):
    """The value of an R expression, as a matrix, and the median time that R took for it."""

    value: np.ndarray
    seconds: float


@functools.cache
def r_package_version(package: str) -> str | None:
    """Return the version of an R package, or None if it or R is not installed."""
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout.strip() if done.returncode == 0 else None


def run_r(
    package: str,
    expression: str,
    matrices: dict[str, np.ndarray],
    *,
    repeats: int = 1,
    time_limit: float | None = None,
) -> PeerResult:
    """Evaluate an R expression over named matrices. Starting R and moving data are not timed.

    Raises `subprocess.TimeoutExpired` past the limit, and `CalledProcessError` if R fails.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lines = []
        for variable, matrix in matrices.items():
            np.asarray(matrix, dtype=np.float64).tofile(folder / variable)
            lines.append(_READ.format(name=variable, size=matrix.size, rows=len(matrix)))
        lines.append(
            _TIME_AND_WRITE.format(package=package, repeats=repeats, expression=expression)
        )
        (folder / "run.R").write_text("\n".join(lines))
        subprocess.run(
            ["Rscript", "run.R"], cwd=folder, capture_output=True, check=True, timeout=time_limit
        )
        seconds, n_rows, *values = np.fromfile(folder / "result")
    return PeerResult(np.reshape(values, (int(n_rows), -1)), float(seconds))
