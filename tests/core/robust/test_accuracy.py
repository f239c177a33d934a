"""What RobustPCA gets right, judged by clean tables and by scikit-learn's PCA."""

import numpy as np
import pytest
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from benchmarks import spoiling
from benchmarks.datasets import low_rank
from benchmarks.spoiling import error_ratio, spoiled
from sharpel_gpu import RobustPCA

pytestmark = pytest.mark.filterwarnings(
    "ignore:The outlier map flags", "ignore:A group of", "ignore:.* falls into two parts"
)


def ratio_of(pca, clean):
    return error_ratio(clean, pca.center_, pca.components_)


@pytest.mark.parametrize("tables", [spoiling.tables(), spoiling.more_tables(0)], ids=["a", "b"])
def test_spoiled_tables_give_the_fit_of_the_clean_ones(tables):
    cases = spoiling.cases(tables, seed=0)
    ratios = np.array([ratio_of(RobustPCA(case.k).fit(case.spoiled), case.clean) for case in cases])
    assert np.sum(ratios <= 1.25) >= 80
    assert ratios.max() <= 1.5


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("n", "m", "k"), [(60, 4, 2), (300, 20, 3), (50, 300, 2), (5000, 10, 2)])
def test_on_clean_normal_data_it_is_ordinary_pca(rng, n, m, k, scale):
    X = low_rank(rng, n, m, k, noise=0.5) + 7
    pca = RobustPCA(k, scale=scale).fit(X)
    rows = X / X.std(axis=0, ddof=1) if scale else X
    ordinary = PCA(k).fit(rows)
    assert error_ratio(rows, pca.center_ / pca.scale_, pca.components_) < 1.02
    np.testing.assert_allclose(
        pca.explained_variance_ratio_, ordinary.explained_variance_ratio_, atol=0.015
    )
    np.testing.assert_allclose(pca.explained_variance_, ordinary.explained_variance_, rtol=0.08)
    assert RobustPCA(0.9, scale=scale).fit(X).n_components_ == pytest.approx(
        PCA(0.9).fit(rows).n_components_, abs=1
    )


def test_a_share_of_a_wide_table_can_need_many_components(rng):
    X = rng.normal(size=(80, 400))
    assert RobustPCA(0.8).fit(X).n_components_ == pytest.approx(
        PCA(0.8).fit(X).n_components_, abs=2
    )
    assert RobustPCA(None).fit(X).explained_variance_ratio_.sum() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("n", "m"), [(150, 8), (60, 200), (3000, 6)])
def test_the_size_of_a_far_cell_changes_nothing(rng, n, m):
    X, signs = low_rank(rng, n, m), rng.choice([-1, 1], (n, m))
    wrong = rng.random((n, m)) < 0.02
    results = []
    for size in (100, 1e300):
        table = np.where(wrong, size * signs, X)
        pca = RobustPCA().fit(table)
        assert pca.cell_map(table).is_outlier[wrong].all()
        found = pca.outlier_map(table)
        assert found.is_outlier[wrong.any(axis=1)].all()
        results.append(
            [
                pca.components_,
                pca.transform(table),
                pca.repair(table),
                found.orthogonal_cutoff,
                pca.score(table),
            ]
        )
    for small, huge in zip(*results, strict=True):
        np.testing.assert_allclose(small, huge, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["wine", "plane 100 x 200"])
def test_the_order_of_rows_and_columns_changes_nothing(rng, name):
    clean, k = spoiling.tables()[name]
    X = spoiled(clean, k, "rows, cells and gaps", rng)
    rows, columns = rng.permutation(X.shape[0]), rng.permutation(X.shape[1])
    expected = RobustPCA(k).fit(X).components_[:, columns]
    np.testing.assert_allclose(
        RobustPCA(k).fit(X[rows][:, columns]).components_, expected, atol=1e-8
    )


@pytest.mark.parametrize("m", [20, 200])
def test_the_cell_map_finds_the_wrong_cells(rng, m):
    clean = spoiling.plane(100, m, rng)
    X = spoiled(clean, 2, "10% cells at 6 sd", rng)
    cells = RobustPCA().fit(X).cell_map(X)
    assert cells.is_outlier[clean != X].mean() >= 0.99
    assert cells.is_outlier[clean == X].mean() <= 0.01
    assert cells.residuals[clean == X].std() == pytest.approx(1, abs=0.2)
    assert np.abs(cells.expected - clean).mean() < 0.3


@pytest.mark.parametrize("k", [2, 3, 5])
def test_gaps_in_wine_are_filled(rng, k):
    wine = spoiling.standardised(datasets.load_wine().data)
    gaps = rng.random(wine.shape) < 0.1
    X = np.where(gaps, np.nan, wine)
    assert np.sqrt(np.mean((RobustPCA(k).fit(X).repair(X) - wine)[gaps] ** 2)) < 0.85


def test_mostly_zero_counts_keep_their_groups(rng):
    groups = np.arange(300) % 3
    X = np.log1p(rng.poisson(np.where(np.arange(30) // 10 == groups[:, None], 0.5, 0.05)))
    pca = RobustPCA().fit(X)
    assert cross_val_score(KNeighborsClassifier(15), pca.transform(X), groups).mean() > 0.93
    flagged = pca.outlier_map(X).is_outlier
    assert max(flagged[groups == group].mean() for group in range(3)) < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_three_groups_are_not_taken_for_outliers(seed):
    X, _ = datasets.make_blobs(300, 10, random_state=seed)
    pca = RobustPCA().fit(X)
    assert ratio_of(pca, X) < 1.02
    assert pca.outlier_map(X).is_outlier.mean() < 0.1


def test_a_factor_beyond_the_components_makes_no_outliers(rng):
    peaks = np.exp(-((np.arange(200) - np.array([[30], [80], [130], [170]])) ** 2) / 50)
    X = rng.normal(size=(120, 4)) * [3, 5, 10, 2] @ peaks + 0.03 * rng.normal(size=(120, 200))
    expected = PCA(3).fit(X).explained_variance_ratio_
    np.testing.assert_allclose(RobustPCA(3).fit(X).explained_variance_ratio_, expected, atol=0.03)


@pytest.mark.parametrize(
    "kind", ["clean", "10% cells at 6 sd", "30% rows at 6 sd", "rows, cells and gaps"]
)
@pytest.mark.parametrize(("n", "m", "k"), [(100, 5, 1), (200, 8, 3), (300, 30, 5), (60, 200, 4)])
def test_auto_finds_the_planted_rank(rng, n, m, k, kind):
    X = spoiled(low_rank(rng, n, m, k, noise=0.3), k, kind, rng)
    assert RobustPCA("auto").fit(X).n_components_ == k


def test_a_grid_search_by_the_score_finds_it_too(rng):
    X = spoiled(low_rank(rng, 150, 15, 3, noise=0.3), 3, "5% cells at 1000 sd", rng)
    assert GridSearchCV(RobustPCA(), {"n_components": [1, 2, 3, 7]}, cv=3).fit(X).best_params_ == {
        "n_components": 3
    }


@pytest.mark.parametrize("offset", [0.5, 100])
@pytest.mark.parametrize("direction", [[1, 2], [1, 0], [1, 2, -1]])
def test_one_point_off_a_line_of_ten(direction, offset):
    X = np.outer(np.arange(11.0), direction)
    X[4, 1] += offset
    pca = RobustPCA(1).fit(X)
    assert np.flatnonzero(pca.outlier_map(X).is_outlier).tolist() == [4]
    np.testing.assert_allclose(pca.components_[0], direction / np.linalg.norm(direction), atol=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize(("n", "m", "k"), [(50, 4, 3), (30, 200, 3), (3000, 20, 5)])
def test_exact_low_rank_is_recovered_and_flags_no_rounding(rng, n, m, k, dtype, tolerance):
    clean = (low_rank(rng, n, m, k, noise=0) + 5).astype(dtype)
    X = clean.copy()
    X[::9, 1], X[4::9, 2] = 60, np.nan
    pca = RobustPCA(k).fit(X)
    np.testing.assert_allclose(pca.repair(X), clean, atol=tolerance)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X)), clean, atol=tolerance)
    found = pca.outlier_map(clean)
    assert not np.any(found.orthogonal_distance > found.orthogonal_cutoff)
    assert not pca.cell_map(clean).is_outlier.any()


@pytest.mark.parametrize(("n", "m"), [(20, 500), (100, 500), (500, 8)])
def test_few_clean_new_rows_are_flagged(rng, n, m):
    tables = [low_rank(rng, n + 600, m) for _ in range(4)]
    shares = [RobustPCA().fit(X[:n]).outlier_map(X[n:]).is_outlier.mean() for X in tables]
    assert 0.01 < np.mean(shares) < 0.09


def test_a_column_that_the_sample_misses_keeps_its_cells(rng):
    X = low_rank(rng, 30_000, 4)
    X[:, 3] = np.nan
    X[:12, 3] = 1e6 + 1e3 * rng.normal(size=12)
    with pytest.warns(UserWarning, match="Column 3 is nearly empty"):
        pca = RobustPCA().fit(X)
    assert not pca.cell_map(X[:12]).is_outlier[:, 3].any()
    assert pca.center_[3] == pytest.approx(1e6, rel=0.01)


@pytest.mark.parametrize("factor", [1e-120, 1e120])
def test_the_units_do_not_matter(rng, factor):
    X = spoiled(low_rank(rng, 80, 6), 2, "rows, cells and gaps", rng)
    np.testing.assert_allclose(
        RobustPCA().fit(X * factor).components_, RobustPCA().fit(X).components_, atol=1e-8
    )


def test_a_huge_column_does_not_drown_the_others(rng):
    X = low_rank(rng, 200, 6)
    pca = RobustPCA(3).fit(np.column_stack([X, 1e15 + 1e10 * rng.normal(size=200)]))
    assert error_ratio(X, pca.center_[:6], pca.components_[1:, :6]) < 1.05


@pytest.mark.parametrize("seed", range(4))
def test_rounding_to_whole_numbers_makes_no_wrong_cells(seed):
    X = np.round(low_rank(np.random.default_rng(seed), 150, 6))
    pca = RobustPCA().fit(X)
    assert pca.cell_map(X).is_outlier.mean() < 0.005
    assert ratio_of(pca, X) < 1.02


def test_exact_whole_numbers_are_still_repaired_exactly(rng):
    clean = 1.0 * rng.integers(-3, 4, (200, 2)) @ rng.integers(1, 4, (2, 8))
    X = clean.copy()
    X[::15, 3] = 99
    np.testing.assert_allclose(RobustPCA().fit(X).repair(X), clean, atol=1e-8)


@pytest.mark.parametrize("count", [5, 7])
@pytest.mark.parametrize("code", [-99, -9999, 1.7e308])
def test_rows_that_are_mostly_a_code_keep_their_good_cells(rng, code, count):
    X = low_rank(rng, 200, 8)
    X[:20, :count] = code
    cells = RobustPCA(scale=True).fit(X).cell_map(X[:20])
    assert cells.is_outlier[:, :count].all()
    assert cells.is_outlier[:, count:].mean() < 0.05


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize(("kind", "count"), [("normal", 80), ("binary", 30), ("constant", 3)])
def test_a_column_with_many_codes(rng, kind, count, scale):
    X = low_rank(rng, 200, 9)
    X[:, 0] = {"normal": X[:, 0], "binary": rng.random(200) < 0.15, "constant": 0}[kind]
    X[:count, 0] = -9999
    flagged = RobustPCA(scale=scale).fit(X).cell_map(X).is_outlier[:, 0]
    assert flagged[:count].all()
    assert flagged[count:].mean() < 0.02


@pytest.mark.parametrize("levels", [5, 20])
def test_one_hot_columns_keep_their_ones(rng, levels):
    X = np.eye(levels)[rng.integers(levels, size=300)]
    pca = RobustPCA().fit(X)
    assert not pca.cell_map(X).is_outlier.any()
    np.testing.assert_allclose(pca.explained_variance_, PCA(2).fit(X).explained_variance_, rtol=0.1)


@pytest.mark.parametrize(("n", "m"), [(12, 100), (15, 5), (20, 6)])
def test_small_clean_tables_are_left_alone(n, m):
    tables = [low_rank(np.random.default_rng(seed), n, m) for seed in range(12)]
    assert np.quantile([ratio_of(RobustPCA().fit(X), X) for X in tables], 0.75) < 1.1


def test_a_verdict_from_very_few_rows_draws_a_warning(rng):
    X = low_rank(rng, 8, 10)
    X[0, 0] = -9999
    with pytest.warns(UserWarning, match="too few to tell"):
        RobustPCA().fit(X)


def test_empty_rows_do_not_use_up_the_sample(rng):
    X = np.full((30_000, 6), np.nan)
    X[1:101] = low_rank(rng, 100, 6)
    np.testing.assert_allclose(
        RobustPCA().fit(X).components_, RobustPCA().fit(X[1:101]).components_
    )


def test_many_exact_components(rng):
    X = low_rank(rng, 150, 50, 36, noise=0)
    pca = RobustPCA(36).fit(X)
    np.testing.assert_allclose(pca.inverse_transform(pca.transform(X)), X, atol=1e-8)


@pytest.mark.parametrize("name", ["line 300 x 100", "plane 150 x 10"])
def test_a_start_that_holds_a_cluster_does_not_unseat_a_good_one(name):
    clean, k = (spoiling.tables() | spoiling.more_tables(7))[name]
    for seed in range(25):
        X = spoiled(clean, k, "30% rows at 6 sd", np.random.default_rng(seed))
        assert ratio_of(RobustPCA(k).fit(X), clean) < 1.1


@pytest.mark.parametrize("seed", range(4))
def test_codes_in_two_fifths_of_a_column_leave_the_components(seed):
    clean = low_rank(np.random.default_rng(seed), 200, 9)
    X = clean.copy()
    X[:80, 0] = -9999
    assert ratio_of(RobustPCA().fit(X), clean) < 1.1
