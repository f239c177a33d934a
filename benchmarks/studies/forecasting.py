"""The forecaster of the paper's section 6.2, and its surge days."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sharpel_gpu import project

WORK_DAYS = 5
SURGE_DAYS = 2 * WORK_DAYS
_SURGE_PERIODS = 15
_PEAK = np.arange(11, 16)  # the paper's periods 12 to 16, counted from 1


class Days(NamedTuple):
    """Call counts, a row for each day."""

    counts: np.ndarray  # (days, periods)
    weekdays: np.ndarray  # (days,), 0 for Monday
    is_real: np.ndarray  # (days,), False for a surge day


def root(counts: np.ndarray) -> np.ndarray:
    """Even out the variance of Poisson counts."""
    return np.sqrt(counts + 0.25)


def unroot(roots: np.ndarray) -> np.ndarray:
    """Undo `root`."""
    return roots**2 - 0.25


def draw_surge_days(rng: np.random.Generator, counts: np.ndarray, size: int) -> np.ndarray:
    """Draw normal days with the covariance of `counts`, that end at twice the peak's mean."""
    mean = counts.mean(axis=0)
    mean[-_SURGE_PERIODS:] = 2 * mean[_PEAK[np.arange(_SURGE_PERIODS) % len(_PEAK)]]
    drawn = rng.multivariate_normal(mean, np.cov(counts.T), size, method="cholesky")
    return np.maximum(drawn, 0)


def with_surge(days: Days, surge: np.ndarray, before: Sequence[int]) -> Days:
    """Insert surge day i, whose weekday is i mod 5, before the real day `before[i]`."""
    return Days(
        np.insert(days.counts, before, surge, axis=0),
        np.insert(days.weekdays, before, np.arange(len(surge)) % WORK_DAYS),
        np.insert(days.is_real, before, False),
    )


def next_scores(scores: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """Fit s[t] = a[weekday of t] + b·s[t − 1] to each column, and forecast one day.

    `weekdays` has one entry more than `scores` has rows: the day to forecast.
    """
    effects = np.eye(WORK_DAYS)[weekdays[1:]]
    forecasts = []
    for series in scores.T:
        design = np.column_stack([effects, series])
        forecasts.append(design[-1] @ np.linalg.lstsq(design[:-1], series[1:])[0])
    return np.array(forecasts)


def forecast(
    roots: np.ndarray, weekdays: np.ndarray, center: np.ndarray, components: np.ndarray, norm: str
) -> np.ndarray:
    """Forecast the counts of the day after the window `roots`, from its scores in a subspace."""
    scores = project(roots - center, components, norm=norm)
    return unroot(center + next_scores(scores, weekdays) @ components)


def errors(forecasts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each day's RMSE and its mean relative error in percent, in the shape (2, days)."""
    misses = np.abs(forecasts - counts)
    return np.stack([np.sqrt(np.mean(misses**2, axis=1)), 100 * np.mean(misses / counts, axis=1)])
