import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.datasets import heavy_tailed
from sharpel_gpu import SharpElPCA, fit_line, kernels
from sharpel_gpu._execution.table import LocalTable
from sharpel_gpu.core.sharpel import screening, skimming
from sharpel_gpu.core.sharpel.bounds import Bounder
from sharpel_gpu.core.sharpel.solve import solve_pivots
from sharpel_gpu.core.stats.columns import column_norms
from sharpel_gpu.kernels.flips.cpu import Flips
from tests.awkward import KINDS, draw, seeds


def floors_and_objectives(X, least, rounds):
    table, pivots = LocalTable.from_rows(X), np.flatnonzero(X.any(axis=0))
    norms = column_norms(table)
    skimmer = skimming.Skimmer(Bounder(table, norms, np.float32), least, -np.inf)
    floors, state = skimmer.opened(pivots, 0.0, norms + np.inf)
    floors = floors.lower
    for round_index in range(rounds):
        bounds, state = skimmer.tightened(state, norms + np.inf, round_index)
        assert np.all(bounds.upper == np.inf)
        floors = np.maximum(floors, bounds.lower)
    return floors, solve_pivots(table, pivots.tolist(), norms, 0.0, bracket=False)[1]


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=4)
@given(seeds, st.sampled_from([300, 2, 30, 4500]), st.sampled_from([0, 0.5, 2]))
def test_skimmed_bounds_are_below_the_exact_objective(kind, seed, n, least):
    floors, exact = floors_and_objectives(draw(kind, seed, n, 5), least / n, 8)
    assert np.all(floors <= exact)


def test_skimmed_bounds_close_in_on_heavy_tails(rng):
    X = rng.standard_t(2, (5000, 40))
    floors, exact = floors_and_objectives(X, 1 / len(X), 8)
    gains = np.abs(X).sum() - np.abs(X).sum(axis=0) - exact
    assert np.all(floors <= exact)
    assert np.median((exact - floors) / gains) < 0.5


@pytest.mark.parametrize("n", [1, 33, 700, 9000])
def test_flipped_rows_add_up_to_nearly_what_they_hold_and_never_more(rng, n):
    columns = rng.standard_t(3, (35, n))
    columns[0], columns[1, ::3], columns[2, 0] = np.sign(columns[3]), 0, 80
    columns[1, 0] = 1
    columns = kernels.normalised(columns, np.abs(columns).sum(axis=1), np.float32)
    pivots, least = np.array([2, 3, 34, 1]), 1.3 / n
    slopes = rng.uniform(-0.1, 0.1, (4, 35))
    slopes[0, :3], slopes[1, 32:] = [2, -2, 0], np.nan
    fitted, pivot = Flips([columns], least, 600.0 * n)(pivots, slopes)

    x, y = columns[pivots, None, :].astype(float), columns.astype(float)
    beyond = np.maximum(np.nan_to_num(slopes)[..., None] * x * np.sign(y) - np.abs(y), 0)
    expected = np.sum(beyond * (np.abs(x) > least), axis=-1)
    found = np.abs(np.nan_to_num(slopes)) * pivot - fitted
    assert np.all((found >= 0) & (found <= expected + 1e-12))
    assert found[1:].sum() >= 0.95 * expected[1:].sum()


def test_the_sums_of_equal_large_cells_do_not_overflow():
    x, y = np.tile([1, 0, 0, -1], 256) / 512, np.tile([1, 0, 0, -1], 256) / 2**14
    fitted, pivot = Flips([np.float32([x, y])], 0.0, 2.0**18)(np.array([0]), np.array([[0, 0.5]]))
    np.testing.assert_allclose([fitted[0, 1], pivot[0, 1]], [512 * 17 / 2**18, 1], rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_skimmed_table_gives_the_line_that_sorting_does(monkeypatch, kind):
    X = draw(kind, 3, 200, 40)
    # Skim also where it does not pay.
    monkeypatch.setattr(screening, "least_cell", lambda *_: 0.3 / len(X))
    monkeypatch.setattr(skimming, "_MOST_LEFT", 1.0)
    monkeypatch.setattr(skimming, "_STRONGEST_PULL", np.inf)
    found, expected = fit_line(X, n_threads=3), fit_line(X, screen=False)
    assert (found.pivot, found.objective) == (expected.pivot, expected.objective)
    np.testing.assert_array_equal(found.coefficients, expected.coefficients)


@pytest.mark.filterwarnings("ignore:Component . is decided", "ignore:The outlier map flags")
def test_skimming_leaves_few_pivots_and_changes_no_component(rng, monkeypatch):
    X, left, skimmed = rng.standard_t(2, (1000, 256)), [], screening.Screen._skimmed
    expected = SharpElPCA(2, screen=False).fit(X)

    def counted(*args):
        pivots, ceiling = skimmed(*args)
        left.append(len(pivots))
        return pivots, ceiling

    monkeypatch.setattr(screening.Screen, "_skimmed", counted)
    np.testing.assert_array_equal(SharpElPCA(2).fit(X).components_, expected.components_)
    assert len(left) == 2
    assert max(left) < 30


@pytest.mark.parametrize(("step", "expected"), [(1, range(64)), (7, range(0, 64, 7))])
def test_skimming_goes_on_only_if_a_probe_drops_most(step, expected):
    counts = []

    def skim(some, advance):
        counts.append(len(some))
        return some[some % step == 0]

    assert skimming.left_by(skim, np.arange(64), print).tolist() == list(expected)
    assert counts == ([4] if step == 1 else [4, 60])


def test_only_weakly_correlated_columns_with_heavy_tails_are_skimmed(rng):
    def is_skimmed(X):
        table, pivots = LocalTable.from_rows(X), np.arange(256)
        norms = column_norms(table)
        leaders = skimming.likely_winners(Bounder(table, norms, np.float32), norms, pivots)
        return skimming.least_cell(table, norms, pivots) is not None and leaders is not None

    noise = rng.standard_t(2, (2000, 256))
    assert is_skimmed(noise)
    assert not is_skimmed(rng.normal(size=noise.shape))
    assert not is_skimmed(noise * (rng.random(noise.shape) < 0.5))
    assert not is_skimmed(noise + heavy_tailed(rng, 2000, 256))
