"""Flags and fills, as the table's owner would judge them."""

import numpy as np
import pandas as pd
import pytest

from tests.core.robust.samples import fitted, planted, skewed


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def test_a_long_tail_is_not_wrong_but_a_slip_in_it_is(rng):
    X = skewed(rng, 600)
    pca = fitted(X[:300], scale=True)[0]
    assert pca.cell_map(X).is_outlier.mean() < 0.003
    slipped = X[300:] * np.where(np.arange(12) == np.arange(300)[:, None] % 12, 1000, 1)
    assert pca.cell_map(slipped).is_outlier[slipped != X[300:]].mean() > 0.95


def test_rain_on_half_of_the_days_is_not_wrong(rng):
    rain = np.zeros(400)
    rain[rng.permutation(400)[:204]] = rng.exponential(5, 204)
    X = np.c_[planted(rng, 400, 8, 2, 0.3)[0], rain]
    assert fitted(X, scale=True)[0].repair(X)[:, -1].sum() > 0.9 * rain.sum()


def test_positive_columns_get_no_negative_fills(rng):
    X = skewed(rng)
    X[rng.random(X.shape) < 0.1] = np.nan
    assert fitted(X, scale=True)[0].repair(X).min() >= 0


def test_filled_shares_add_up(rng):
    X = np.c_[100 * rng.dirichlet(np.ones(5), 300), rng.normal(size=300)]
    X[rng.random(X.shape) < 0.1] = np.nan
    totals = fitted(X, scale=True)[0].repair(X)[:, :5].sum(axis=1)
    assert np.quantile(np.abs(totals - 100), 0.99) < 0.01


def test_zeros_for_not_measured_do_not_vouch_for_each_other(rng):
    X = 70 + 6 * planted(rng, 700, 8, 2, 1.0)[0]
    X[:35, 2:4] = 0
    assert fitted(X, scale=True)[0].cell_map(X).is_outlier[:35, 2:4].mean() > 0.95


def test_a_tenth_of_wrong_cells_does_not_pass_for_a_tail(rng):
    X = rng.uniform(-1, 1, (400, 2)) @ rng.normal(size=(2, 10)) + 0.1 * rng.normal(size=(400, 10))
    wrong = rng.random(X.shape) < 0.1
    X = np.where(wrong, 8 * X.std(axis=0) * rng.choice([-1, 1], X.shape), X)
    assert fitted(X)[0].cell_map(X).is_outlier[wrong].mean() > 0.9


def test_a_column_that_changes_units_is_named(rng):
    X, loadings = planted(rng, 500, 10, 2, 0.2)
    frame = pd.DataFrame(X * 3 + 20, columns=[f"probe_{j}" for j in range(10)])
    assert "two parts" not in fitted(frame, scale=True)[1]
    j = int(np.argmax((loadings**2).sum(axis=0)))
    frame.iloc[325:, j] = frame.iloc[325:, j] * 1.8 + 32
    pca, said = fitted(frame, scale=True)
    assert frame.columns[j] in said or pca.cell_map(frame).is_outlier[325:, j].mean() > 0.9


def test_chance_in_a_short_wide_table_is_no_change_of_units(rng):
    assert (
        "two parts" not in fitted(np.log1p(rng.poisson(rng.lognormal(3, 1, 2000), (24, 2000))))[1]
    )


def test_neither_components_nor_units_change_the_cells(rng):
    X, units = skewed(rng), 10.0 ** rng.integers(-6, 6, 12)
    X[0, 0], X[1, 1] = 1e6, np.nan
    expected = fitted(X, 1)[0].cell_map(X)
    found = fitted(X * units, 5, scale=True)[0].cell_map(X * units)
    np.testing.assert_allclose(found.residuals, expected.residuals, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.expected / units, expected.expected, rtol=1e-6)


def test_the_cutoff_moves_the_flags_and_infinity_fills_gaps_alone(rng):
    X = skewed(rng)
    X[0, 0], X[1, 1] = 1e6, np.nan
    pca = fitted(X, scale=True)[0]
    cells = pca.cell_map(X, cutoff=1.5)
    np.testing.assert_array_equal(cells.is_outlier, np.abs(cells.residuals) > 1.5)
    assert np.argwhere(pca.repair(X, cutoff=np.inf) != X).tolist() == [[1, 1]]
    scores = (pca.repair(X) - pca.center_) / pca.scale_ @ pca.components_.T
    np.testing.assert_allclose(pca.transform(X), scores, atol=1e-9)


def test_the_size_of_a_gross_cell_changes_nothing_in_a_skewed_table(rng):
    X, wrong = skewed(rng), rng.random((150, 12)) < 0.02
    tables = [np.where(wrong, size, X) for size in (1e12, 1e300)]
    small, huge = (fitted(each, scale=True)[0].repair(each) for each in tables)
    np.testing.assert_allclose(small, huge, rtol=1e-9)


@pytest.mark.parametrize("cutoff", [2.0, 3.5, np.inf])
def test_a_repair_that_skips_sound_rows_is_that_of_the_whole_cell_map(rng, cutoff):
    X = skewed(rng, 200)
    X[:8, 0], X[8:16, 1] = 1000 * X[:8, 0], np.nan
    pca = fitted(X, scale=True)[0]
    cells = pca.cell_map(X, cutoff)
    expected = np.where(np.isnan(X) | cells.is_outlier, cells.expected, X)
    for part in slice(None), slice(16), slice(100, 101):
        np.testing.assert_array_equal(pca.repair(X[part], cutoff), expected[part])


def test_a_slip_below_a_column_of_several_groups_is_found(rng):
    sizes = np.repeat([1.0, 0.2, 0.4], [400, 150, 50])[:, None]
    X = 1000 * sizes * np.exp(0.06 * planted(rng, 600, 6, 1, 0.7)[0])
    X[:5, 0] /= 10
    assert fitted(X)[0].cell_map(X).is_outlier[:5, 0].all()
