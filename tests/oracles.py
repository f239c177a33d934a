"""Independent answers: exact rational arithmetic, an LP solver, and pcaL1's figures."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from sklearn import datasets

REFERENCE_TABLES = ["iris", "wine", "breast_cancer", "digits"]


def reference(name):
    """Return a table that scikit-learn ships, and pcaL1's answers for it."""
    answers = json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())
    return getattr(datasets, f"load_{name}")().data, answers


def exact_median(values, weights):
    half, cumulative = sum(weights) / 2, 0
    for value, weight in sorted(zip(values, weights, strict=True)):
        cumulative += weight
        if cumulative > half:
            return value
    raise AssertionError("no weight")


def exact_pivot(X, pivot, penalty=0.0):
    """Return v and z_p in rational arithmetic, with no rounding at all."""
    columns = [[Fraction(cell) for cell in column] for column in X.T.tolist()]
    penalty, base = Fraction(penalty), columns[pivot]
    weights = [abs(p) for p in base if p] + [penalty]
    slopes = [
        exact_median([x / p for x, p in zip(column, base, strict=True) if p] + [0], weights)
        for column in columns
    ]
    slopes[pivot] = Fraction(1)
    cost = sum(
        penalty * abs(v) + sum(abs(x - v * p) for x, p in zip(column, base, strict=True))
        for column, v in zip(columns, slopes, strict=True)
    )
    return slopes, cost


def least_absolute_deviations(design, target, weights=None):
    """Return min Σ w·|target − design·α| by HiGHS, as the dual LP; design is (cells, k)."""
    weights = np.ones(len(target)) if weights is None else weights
    size = np.abs(target).max() or 1.0
    result = linprog(
        -target / size,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]),
        bounds=np.column_stack([-weights, weights]),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.success
    return -result.fun * size


def assert_same_up_to_sign(actual, expected, atol=1e-9):
    actual, expected = np.atleast_2d(actual), np.atleast_2d(expected)
    signs = np.sign(np.sum(actual * expected, axis=1, keepdims=True))
    np.testing.assert_allclose(actual * signs, expected, rtol=0, atol=atol)


def assert_orthonormal(components, atol=1e-12):
    np.testing.assert_allclose(components @ components.T, np.eye(len(components)), atol=atol)


def gaussian_conditional(loadings, row, trusted):
    """Condition x = t·loadings + e, with standard normal t and e, through the covariance of x.

    Returns the mean and covariance of t, and each cell's mean and variance given the other trusted.
    """
    joint = loadings.T @ loadings + np.eye(len(row))
    gain = np.linalg.solve(joint[np.ix_(trusted, trusted)], loadings[:, trusted].T).T
    means, variances = np.empty((2, len(row)))
    for j in range(len(row)):
        others = trusted & (np.arange(len(row)) != j)
        slopes = np.linalg.solve(joint[np.ix_(others, others)], joint[others, j])
        means[j], variances[j] = slopes @ row[others], joint[j, j] - slopes @ joint[others, j]
    covariance = np.eye(len(loadings)) - gain @ loadings[:, trusted].T
    return gain @ row[trusted], covariance, means, variances
