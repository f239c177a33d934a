"""Inputs for the steps of the robust fit, and made-up tables of the kinds that users report."""

import warnings

import numpy as np
from sklearn.decomposition import PCA

from sharpel_gpu import RobustPCA
from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu.core.model import FactorModel
from sharpel_gpu.core.robust.sample import FitProblem, draw_rows
from sharpel_gpu.core.robust.settings import SETTINGS

EPSILON = np.finfo(float).eps


def drawn_from(X):
    def draw(*_):
        return X, np.ones(len(X)), np.arange(len(X))

    return draw_rows(FitProblem(LocalTable.from_rows(X, None), draw, EPSILON, False, lambda: None))


def standard_sample(X):
    return drawn_from(X).standardized()


def factor_model(rng, q, m):
    loadings, noise = rng.normal(size=(q, m)), rng.uniform(0.2, 0.6, m)
    return FactorModel(np.zeros(m), np.ones(m), loadings, noise, np.inf, SETTINGS.screen)


def rows_from(model, rng, n):
    q, m = model.loadings.shape
    return rng.normal(size=(n, q)) @ model.loadings + rng.normal(size=(n, m)) * model.noise


def covariance_of(model):
    return model.loadings.T @ model.loadings + np.diag(model.noise**2)


def planted(rng, n, m, k, noise):
    loadings = rng.normal(size=(k, m))
    return rng.normal(size=(n, k)) @ loadings + noise * rng.normal(size=(n, m)), loadings


def skewed(rng, n=150):
    return np.exp(0.7 * planted(rng, n, 12, 2, 0.3)[0] + 3)


def experiment(rng, conditions, replicates, m=300):
    """Log expression: each condition shifts 15% of the genes, and all have the same noise."""
    group = np.repeat(np.arange(conditions), replicates)
    effect = rng.normal(0, 1.5, (conditions, m)) * (rng.random((conditions, m)) < 0.15)
    return rng.normal(8, 2, m) + effect[group] + rng.normal(0, 0.3, (len(group), m)), group


def populations(rng, sizes=(140, 20, 20), m=600):
    """Genotypes of one large population and two small ones."""
    base, group = rng.uniform(0.05, 0.5, m), np.repeat(range(len(sizes)), sizes)
    frequencies = rng.beta(base * 19, (1 - base) * 19, (len(sizes), m))
    return rng.binomial(2, frequencies[group]).astype(float), group


def degrees_from_pca(pca, X):
    axes = PCA(pca.n_components_, svd_solver="full").fit(X).components_
    cosine = np.linalg.svd(pca.components_ @ axes.T, compute_uv=False).min()
    return np.degrees(np.arccos(min(cosine, 1)))


def fitted(X, *args, groups=None, **options):
    """Return a fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pca = RobustPCA(*args, **options).fit(X, groups=groups)
    return pca, " ".join(str(each.message) for each in caught)
