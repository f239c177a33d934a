from types import SimpleNamespace

import array_api_strict
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from sharpel_gpu import RobustPCA, SharpElPCA, penalty_path, plot
from sharpel_gpu._charts.axis import fitted_axis
from sharpel_gpu._charts.columns import find_spectrum, shortened
from tests.spectra import spectra

rng = np.random.default_rng(0)
X = rng.normal(size=(50, 2)) @ [[4, 3, 2, 1], [1, -2, 0, 2]] + 0.1 * rng.normal(size=(50, 4))
X[7] += [2, -2, -4, -3]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module", params=[SharpElPCA, RobustPCA])
def estimator(request):
    return request.param


@pytest.fixture(scope="module")
def model(estimator):
    return estimator(2).fit(X)


def legend(ax):
    ax.figure.draw_without_rendering()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_points(ax, points, is_outlier):
    for drawn, chosen in zip(ax.collections, (~is_outlier, is_outlier), strict=True):
        assert_allclose(np.asarray(drawn.get_offsets()), points[chosen], atol=1e-9)


def test_outlier_map(model, ax):
    found = model.outlier_map(X)
    assert plot.outlier_map(model, X, labels=range(50), ax=ax) is ax
    assert_points(ax, np.c_[found.score_distance, found.orthogonal_distance], found.is_outlier)
    assert ax.lines[0].get_xdata()[0] == found.score_cutoff
    assert ax.lines[1].get_ydata()[0] == found.orthogonal_cutoff
    assert ax.texts[0].get_text() == "7"


def test_scores_of_chosen_components(model, ax):
    assert plot.scores(model, X, components=(1, 0), ax=ax) is ax
    assert_points(ax, model.transform(X)[:, ::-1], model.outlier_map(X).is_outlier)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("PC2", "PC1")


def test_one_component_is_plotted_against_row_order(ax):
    line = SharpElPCA(1).fit(X)
    plot.scores(line, X, ax=ax)
    assert_points(ax, np.c_[np.arange(50), line.transform(X)], line.outlier_map(X).is_outlier)


def test_loadings_show_names_as_written(ax):
    names = [r"$\frac$", "b", "c", "d"]
    named = SharpElPCA(2).fit(pd.DataFrame(X, columns=names))
    assert plot.loadings(named, component=1, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == names
    assert_allclose([bar.get_width() for bar in ax.patches], named.components_[1])


def test_many_loadings_make_a_curve(ax):
    wide = SharpElPCA(1).fit(X.T)
    assert_allclose(plot.loadings(wide, ax=ax).lines[0].get_ydata(), wide.components_[0])


def test_scree_makes_its_own_axes():
    model = SharpElPCA(2).fit(X)
    matplotlib.use("agg")
    from matplotlib import pyplot

    ax = plot.scree(model)
    pyplot.close(ax.figure)
    shares = 100 * model.explained_dispersion_ratio_
    assert_allclose([bar.get_height() for bar in ax.patches], shares)
    assert_allclose(ax.lines[0].get_ydata(), np.cumsum(shares))


def test_a_robust_scree_goes_beyond_the_components(ax):
    values = np.random.default_rng(0).normal(size=(2000, 4)) * [4, 3, 2, 1]
    plot.scree(RobustPCA(2).fit(values), ax=ax)
    assert_allclose([bar.get_height() for bar in ax.patches], np.array([16, 9, 4, 1]) / 0.3, atol=2)
    assert set(legend(ax)) == {"kept", "left out", "running total"}


def test_a_row_without_numbers_gets_no_dot():
    values = np.vstack([X, np.full(4, np.nan)])
    fitted = RobustPCA(2).fit(values)
    for draw in (plot.scores, plot.biplot, plot.outlier_map):
        with pytest.warns(UserWarning, match="no observed cell in row 50"):
            ax = draw(fitted, values, labels=range(51), ax=Figure().subplots())
        assert sum(len(dots.get_offsets()) for dots in ax.collections) == 50


def test_groups_colour_the_rows_and_show_their_names_as_written(model, ax):
    groups = np.array(["_a", r"$\frac$", None] * 17)[:50]
    plot.scores(model, X, groups=groups, ax=ax)
    assert legend(ax) == [r"$\frac$", "_a", "no group", "outlier"]
    chosen = (groups == "_a") & ~model.outlier_map(X).is_outlier
    assert_allclose(np.asarray(ax.collections[1].get_offsets()), model.transform(X)[chosen])
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == 50


def test_many_groups_merge(model):
    numbers, names = Figure().subplots(2)
    plot.outlier_map(model, X, groups=range(50), ax=numbers)
    assert legend(numbers)[:2] == ["0 to 9", "10 to 19"]
    plot.outlier_map(model, X, groups=[f"g{row % 14}" for row in range(50)], ax=names)
    assert legend(names)[9:] == ["g9", "4 more", "outlier"]


def test_biplot_arrows_are_the_loadings(model, ax):
    assert plot.biplot(model, X, components=(1, 0), ax=ax) is ax
    assert_points(ax, model.transform(X)[:, ::-1], model.outlier_map(X).is_outlier)
    tips = {text.get_text(): text.xy for text in ax.texts}
    arrows, loadings = np.array([tips[name] for name in "0123"]), model.components_[::-1].T
    assert_allclose(arrows, loadings * arrows[0, 1] / loadings[0, 1])
    assert arrows[0, 1] / loadings[0, 1] > 1


@pytest.mark.parametrize("width", [8, 60])
def test_cell_map_marks_high_low_and_empty_cells(estimator, ax, width):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(80, 2)) @ rng.normal(size=(2, width))
    values += 0.1 * rng.uniform(-1, 1, values.shape)
    values[[3, 9, 9], [-1, 2, 0]] += [9, -4, np.nan]
    frame = pd.DataFrame(values).add_prefix("c")
    fitted = (estimator(missing="impute") if estimator is SharpElPCA else estimator()).fit(frame)
    plot.cell_map(fitted, frame, labels=[f"r{row}" for row in range(80)], n_rows=2, ax=ax)
    rows, columns = ([t.get_text() for t in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))
    marked = {
        (rows[i], columns[j]): matplotlib.colors.to_hex(colour / 255)
        for i, line in enumerate(np.asarray(ax.images[0].get_array()))
        for j, colour in enumerate(line)
    }
    marked = {cell: colour for cell, colour in marked.items() if colour != "#f4f1e8"}
    red, blue, grey = (
        marked.pop(cell) for cell in [("r3", f"c{width - 1}"), ("r9", "c2"), ("r9", "c0")]
    )
    assert (red[1:3] > red[5:], blue[1:3] < blue[5:], grey, marked) == (True, True, "#b8bec4", {})


def test_penalty_path_names_the_columns_that_last(ax):
    coefficients = np.triu(np.ones((12, 12)))[::-1]
    path = SimpleNamespace(penalties=np.r_[np.geomspace(1e3, 1, 11), 0], coefficients=coefficients)
    assert plot.penalty_path(path, list("abcdefghijkl"), ax=ax) is ax
    assert legend(ax) == list("defghijkl")
    assert_allclose([line.get_ydata() for line in ax.lines], coefficients[::-1].T)
    with pytest.raises(ValueError, match="2 names for 12 columns"):
        plot.penalty_path(path, ["a", "b"])
    with pytest.raises(TypeError, match="not a ndarray"):
        plot.penalty_path(X)


def test_a_real_penalty_path(ax):
    path = penalty_path(X)
    plot.penalty_path(path, ax=ax)
    assert legend(ax) == list("0123")
    assert_allclose(
        [line.get_xydata() for line in ax.lines],
        [np.c_[path.penalties, each] for each in path.coefficients.T],
    )


@pytest.mark.parametrize("far", [1e3, 1e12, 1e100])
def test_far_rows_leave_room_for_the_rest(model, ax, far):
    plot.scores(model, np.vstack([X, far * X[:1]]), ax=ax)
    ax.figure.draw_without_rendering()
    places = (ax.transData - ax.transAxes).transform(model.transform(np.vstack([X, far * X[:1]])))
    assert (np.ptp(places[:-1], axis=0) > 0.25).all()
    assert ((places > 0) & (places < 1)).all()


def test_ordinary_data_keeps_linear_axes_that_follow_further_drawing(model, ax):
    plot.scores(model, X, ax=ax).plot([500], [0])
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "linear")
    assert ax.get_xlim()[1] >= 500


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.floats() | st.floats(-3, 3), max_size=30))
def test_an_axis_places_any_values_in_order(values):
    axis = fitted_axis("", np.array(values))
    places = axis.fraction(np.sort([value for value in values if value == value]))
    assert (np.diff(np.r_[0, places, 1]) >= 0).all()
    assert 1 <= len(axis.marks()) <= 8


def test_a_spectrum_is_told_by_its_names_and_its_smoothness(ax):
    frame = spectra()
    fitted = SharpElPCA(1).fit(frame.assign(Brix=1.0).iloc[:, ::-1])
    assert find_spectrum(fitted).places.tolist() == list(range(1596, 999, -4))
    peaks = [int(text.get_text()[:4]) for text in plot.loadings(fitted, ax=ax).texts]
    assert_allclose(peaks, [1400, 1100], atol=12)
    shuffled = frame.sample(frac=1, axis=1, random_state=0)
    assert find_spectrum(SharpElPCA(1).fit(shuffled)) is None
    assert find_spectrum(SharpElPCA(1).fit(shuffled.set_axis(frame.columns, axis=1))) is None


def test_long_names_stay_apart():
    names = [f"Share of the people aged {age} who live in a town" for age in (20, 30)]
    first, second = shortened(names, 22)
    assert ("20" in first, "30" in second, len(first) <= 22) == (True, True, True)


def test_arrays_on_a_device(estimator, model):
    on_device = array_api_strict.asarray(X, device=array_api_strict.Device("device1"))
    fitted = estimator(2).fit(on_device)
    axes = Figure().subplots(6)
    plot.scores(fitted, on_device, labels=range(50), ax=axes[0])
    plot.outlier_map(fitted, on_device, ax=axes[1])
    plot.loadings(fitted, ax=axes[2])
    plot.scree(fitted, ax=axes[3])
    plot.biplot(fitted, on_device, groups=on_device[:, 0] > 0, ax=axes[4])
    plot.cell_map(fitted, on_device, ax=axes[5])
    assert_points(axes[0], model.transform(X), model.outlier_map(X).is_outlier)
    assert_allclose([bar.get_width() for bar in axes[2].patches], model.components_[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": (0, 2)}, "no component 2"),
        ({"components": (0,)}, "a pair"),
        ({"labels": ["a"]}, "1 labels for 50 rows"),
        ({"groups": "ab" * 25}, "not be one string"),
        ({"groups": [1, 2]}, "2 groups for 50 rows"),
    ],
)
def test_bad_arguments(model, ax, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        plot.scores(model, X, ax=ax, **options)


@pytest.mark.parametrize("draw", [plot.scree, plot.loadings, lambda model: plot.scores(model, X)])
def test_an_unfitted_model(draw):
    with pytest.raises(ValueError, match="not fitted"):
        draw(SharpElPCA())
