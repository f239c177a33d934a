import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.datasets import load_wine

from benchmarks.datasets import discordance, low_rank, planted_line
from benchmarks.spoiling import standardised
from sharpel_gpu import RobustPCA, SharpElPCA
from sharpel_gpu._support.arrays import to_numpy
from sharpel_gpu.core.robust import maps


def with_gaps(rng, rows, share=0.1):
    return np.where(rng.random(rows.shape) < share, np.nan, rows)


def first_component(rows, **options):
    return SharpElPCA(1, missing="impute", **options).fit(rows).components_[0]


@pytest.mark.parametrize("center", [True, False])
def test_a_tenth_missing_costs_little(rng, center):
    full, gappy = [], []
    for _ in range(8):
        rows, truth, _ = planted_line(rng, 100, 20)
        full.append(discordance(first_component(rows, center=center), truth))
        gappy.append(discordance(first_component(with_gaps(rng, rows), center=center), truth))
    assert np.mean(gappy) < 3 * np.mean(full)


@pytest.mark.parametrize("options", [{}, {"scale": True}, {"refine": "trim"}, {"refine": "l1"}])
def test_gaps_are_filled_from_the_observed_cells(xp, rng, options):
    truth = rng.normal(size=(60, 1)) @ rng.uniform(1, 2, (1, 8)) + 5
    rows = with_gaps(rng, truth + 0.01 * rng.normal(size=truth.shape))
    data = xp.asarray(rows)
    pca = SharpElPCA(1, missing="impute", **options).fit(data)
    restored = pca.inverse_transform(pca.transform(data))
    np.testing.assert_allclose(to_numpy(restored), truth, atol=0.1)
    assert np.isfinite(to_numpy(pca.outlier_map(data).orthogonal_distance)).all()
    np.testing.assert_array_equal(to_numpy(data), rows)


def test_scale_comes_from_the_observed_cells(rng):
    rows = with_gaps(rng, rng.normal(size=(1200, 6)))
    expected = stats.median_abs_deviation(rows, scale="normal", nan_policy="omit")
    np.testing.assert_allclose(
        SharpElPCA(1, missing="impute", scale=True).fit(rows).scale_, expected
    )


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("size", [1, 1e3])
def test_a_nearly_empty_column_does_not_capture_the_fit(rng, center, size):
    rows, truth, _ = planted_line(rng, 100, 10)
    stray = np.full((100, 1), np.nan)
    stray[:3, 0] = size * np.array([40, -70, 90])
    with pytest.warns(UserWarning, match="Column 0 is nearly empty"):
        found = first_component(np.hstack([stray, rows]), center=center)
    assert discordance(found, np.append(0, truth)) < 0.01


def test_a_half_empty_column_gets_its_loading(xp, rng):
    rows, truth, _ = planted_line(rng, 200, 8, outlier_share=0)
    rows[rng.random(200) < 0.7, np.argmax(np.abs(truth))] = np.nan
    assert (
        discordance(
            to_numpy(SharpElPCA(1, missing="impute").fit(xp.asarray(rows)).components_)[0], truth
        )
        < 1e-3
    )


@pytest.mark.parametrize("projection", ["l1", "l2"])
def test_a_component_that_lives_in_a_gap_gives_no_wild_fill(xp, rng, projection):
    rows = rng.normal(size=(60, 3)) * [100, 10, 1]
    rows[:10, 0] = np.nan
    pca = SharpElPCA(2, missing="impute", projection=projection).fit(xp.asarray(rows))
    fills = to_numpy(pca.inverse_transform(pca.transform(xp.asarray(rows))))[:10, 0]
    assert np.abs(fills).max() < 600


def test_a_far_row_on_the_line_is_still_filled_from_it(rng):
    line = rng.uniform(1, 2, (1, 4))
    pca = SharpElPCA(1, missing="impute").fit(rng.normal(size=(51, 1)) @ line)
    scores = pca.transform(1e3 * line * [np.nan, np.nan, np.nan, 1])
    np.testing.assert_allclose(pca.inverse_transform(scores), 1e3 * line)


def test_complete_data_is_fitted_as_usual(rng):
    rows = rng.normal(size=(30, 4))
    np.testing.assert_array_equal(first_component(rows), SharpElPCA(1).fit(rows).components_[0])


@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_an_empty_column_is_refused_and_an_empty_row_stops_nothing(rng):
    frame = pd.DataFrame(rng.normal(size=(20, 4)), columns=list("abcd"))
    pca = SharpElPCA(2, missing="impute")
    with pytest.raises(ValueError, match="Column 'c' has no observed cell"):
        pca.fit(frame.assign(c=np.nan))
    pca.fit(frame)
    frame.iloc[7, 1:] = frame.iloc[9] = np.nan
    pca.fit(frame)
    for method in (pca.transform, lambda X: pca.outlier_map(X).orthogonal_distance[:, None]):
        with pytest.warns(UserWarning, match="no observed cell in row 9 "):
            results = method(frame)
        assert np.flatnonzero(np.isnan(results).any(axis=1)).tolist() == [9]
    frame.iloc[3, 0] = np.inf
    with pytest.raises(ValueError, match="infinity, first at row 3, column 'a'"):
        pca.fit(frame)


@pytest.mark.parametrize(("share", "limit"), [(0.3, 1e-3), (0.55, 1e-3), (0.7, 1e-2)])
def test_heavily_gappy_columns_keep_their_loadings(rng, share, limit):
    truth = np.append(rng.uniform(0.5, 1, 10), 0)
    rows = np.outer(rng.normal(size=500), truth) + 0.05 * rng.normal(size=(500, 11))
    rows[:, :10] = with_gaps(rng, rows[:, :10], share)
    assert discordance(first_component(rows), truth) < limit


def test_a_share_is_judged_after_the_fills_have_settled(rng):
    rows = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 20)) + 0.05 * rng.normal(size=(300, 20))
    assert SharpElPCA(0.9, missing="impute").fit(with_gaps(rng, rows, 0.15)).n_components_ == 2


def test_pandas_own_missing_value_counts_as_a_gap(rng):
    frame = pd.DataFrame(with_gaps(rng, rng.normal(size=(30, 5))))
    mixed = frame.astype("Float64").astype({0: object})
    np.testing.assert_array_equal(first_component(mixed), first_component(frame))


def fill_error(pca, clean, gaps):
    filled = pca.inverse_transform(pca.fit_transform(np.where(gaps, np.nan, clean)))
    return np.sqrt(np.mean((filled - clean)[gaps] ** 2))


@pytest.mark.parametrize("k", [1, 2, 5, 13, 0.95])
@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_fills_beat_the_column_medians_for_any_k(rng, k):
    wine = standardised(load_wine().data)
    gaps = rng.random(wine.shape) < 0.1
    by_medians = np.sqrt(np.mean((np.median(wine, axis=0) - wine)[gaps] ** 2))
    assert fill_error(SharpElPCA(k, missing="impute"), wine, gaps) < 0.9 * by_medians


@pytest.mark.parametrize("k", [2, 4])
def test_a_spare_component_does_not_spoil_the_fills(rng, k):
    copies = 2 * rng.normal(size=(300, 1)) + 0.4 * rng.normal(size=(300, 6))
    assert fill_error(SharpElPCA(k, missing="impute"), copies, rng.random(copies.shape) < 0.1) < 0.5


@pytest.mark.parametrize("estimator", [SharpElPCA(3, missing="impute"), RobustPCA(3)], ids=str)
def test_gaps_make_no_outliers(rng, estimator):
    rows = with_gaps(rng, low_rank(rng, 2000, 8))
    flagged, gappy = estimator.fit(rows).outlier_map(rows).is_outlier, np.isnan(rows).any(axis=1)
    assert flagged[gappy].mean() - 0.02 <= flagged[~gappy].mean() < 0.12


@pytest.mark.parametrize("estimator", [SharpElPCA(missing="impute"), RobustPCA()], ids=str)
def test_nearly_empty_rows_do_not_set_the_cutoff(rng, estimator):
    X = low_rank(rng, 400, 10)
    X[:280, 2:] = np.nan
    assert estimator.fit(X).outlier_map(X[280:]).is_outlier.mean() < 0.15


@pytest.mark.parametrize("estimator", [SharpElPCA(missing="impute"), RobustPCA()], ids=str)
@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_columns_that_are_never_seen_together_are_named(rng, estimator):
    X = low_rank(rng, 200, 7)
    X[:120, 4:] = X[120:, :4] = np.nan
    with pytest.warns(UserWarning, match="Column 4, 5, 6 is never observed in a row with"):
        estimator.fit(X)


@pytest.mark.filterwarnings("ignore:The outlier map flags")
def test_the_gaps_of_five_equal_groups_are_filled_from_their_own_group(rng):
    rows = low_rank(rng, 150, 40, 2, noise=0.3) / 2
    rows += 4 * rng.normal(size=(5, 40))[np.arange(150) % 5]
    gappy = with_gaps(rng, rows, 0.05)
    pca = SharpElPCA(6, missing="impute").fit(gappy)
    fills = maps.under_factors(gappy, pca._model().factors).expected
    assert np.std((fills - rows)[np.isnan(gappy)]) < 0.3
