"""Other ways to flag cells and to fill gaps."""

import warnings

import numpy as np
from sklearn.decomposition import PCA
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from sklearn.preprocessing import StandardScaler

from benchmarks.peers import run_r

CELLWISE = ["DDC", "transfo, then DDC", "MacroPCA"]
IMPUTERS = ["IterativeImputer", "KNNImputer"]


def fence(X: np.ndarray) -> np.ndarray:
    """Flag what lies three times as far out as its column's 5th or 95th percentile."""
    low, middle, high = np.quantile(X, [0.05, 0.5, 0.95], axis=0)
    reach = np.maximum(np.where(middle < X, high - middle, middle - low), 0.1 * (high - low))
    return abs(X - middle) > 3 * reach


def cellwise_flags(tables: np.ndarray) -> np.ndarray:
    """Flag a stack (t, n, m) by each of `CELLWISE`; shape (3, t, n, m), and NaN where one fails.

    The first table sets MacroPCA's components: those with 80% of its variance, and at most 10.
    """
    _, n, m = tables.shape
    standardised = StandardScaler().fit_transform(tables[0])
    k = min(PCA(0.8, svd_solver="full").fit(standardised).n_components_, 10, m - 1)
    # cellWise leaves out discrete and nearly constant columns, so names say where a flag belongs.
    program = f"""{{
      set.seed(0)
      quiet <- list(silent = TRUE)
      methods <- list(
        function(X) DDC(X, quiet),
        function(X) DDC(transfo(X, checkPars = quiet)$Y, quiet),
        function(X) MacroPCA(X, {k}, list(silent = TRUE, DDCpars = quiet))
      )
      flags <- function(first, method) tryCatch({{
        X <- stack[first + 1:{n}, ]
        dimnames(X) <- list(paste0('row', 1:{n}), paste0('column', 1:{m}))
        fit <- method(X)
        found <- array(0, dim(fit$stdResid))
        found[fit$indcells] <- 1
        X[] <- 0
        X[rownames(fit$stdResid), colnames(fit$stdResid)] <- found
        stopifnot(sum(X) == length(fit$indcells))
        X
      }}, error = function(error) matrix(NaN, {n}, {m}))
      firsts <- seq(0, nrow(stack) - 1, {n})
      do.call(rbind, lapply(methods, function(each) do.call(rbind, lapply(firsts, flags, each))))
    }}"""
    found = run_r("cellWise", program, {"stack": tables.reshape(-1, m)}).value
    return found.reshape(len(CELLWISE), *tables.shape).astype(np.float16)


def imputed(clean: np.ndarray, gaps: np.ndarray) -> list[np.ndarray]:
    """Fill some cells by each of `IMPUTERS`, in standardised columns."""
    mean, sd = clean.mean(axis=0), clean.std(axis=0)
    Z = np.where(gaps, np.nan, (clean - mean) / sd)
    with warnings.catch_warnings(action="ignore"):  # The default ten rounds seldom converge.
        imputers = IterativeImputer(random_state=0), KNNImputer()
        return [imputer.fit_transform(Z) * sd + mean for imputer in imputers]
