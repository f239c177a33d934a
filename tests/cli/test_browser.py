"""The report in a real browser, at the widths of a desktop and of a phone."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from sharpel_gpu.cli import main
from tests.kernels.cuda.tools import missing, require_program
from tests.spectra import spectra

NAME = '"><img src=x onerror=alert(1)>'
METHODS = {"sharpel": [], "robust": ["--robust"]}


def tables():
    rng = np.random.default_rng(0)
    sizes = np.exp(2 * rng.normal(size=(120, 1)) + 0.5 * rng.normal(size=(120, 8)) + 8)
    sizes[0] *= 1e3 * sizes.max() / sizes[0].max()
    skewed = pd.DataFrame(sizes, [NAME, *(f"land {row}" for row in range(1, 120))])
    skewed = skewed.rename_axis("country").add_prefix("A_long_name_without_spaces_" * 2)
    skewed["region"] = [f"Region {row % 6} of the world" for row in range(120)]
    wide = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 90)) + 0.2 * rng.normal(size=(30, 90))
    wide[4, 5] = 30
    return {"skewed": skewed, "wide": pd.DataFrame(wide).add_prefix("gene"), "spectra": spectra()}


@pytest.fixture(scope="module")
def browser():
    program = require_program("chromium")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("needs playwright, which the test extra installs")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module", params=METHODS)
def reports(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    for name, frame in tables().items():
        arguments = ["fit", "-", "-k", "3", "-o", str(folder / name), *METHODS[request.param]]
        assert CliRunner().invoke(main, arguments, frame.to_csv()).exit_code == 0
    dirty = tables()["skewed"]
    dirty.iloc[0, 1], dirty.iloc[5, 2], dirty.iloc[6, 3] = -1e12, 1e15, np.nan
    arguments = ["clean", "-", "-o", str(folder / "clean")]
    assert CliRunner().invoke(main, arguments, dirty.to_csv()).exit_code == 0
    return folder


@pytest.fixture(params=[1200, 390])
def show(request, browser, reports):
    """Open a report, and check afterwards that it fetched nothing and broke no rule."""
    context = browser.new_context(viewport={"width": request.param, "height": 800}, offline=True)
    page, events, opened = context.new_page(), [], []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))

    def show(name):
        opened.append((reports / name / "report.html").as_uri())
        page.goto(opened[-1])
        return page

    yield show
    context.close()
    assert events == opened


def boxes(page, selector):
    """Return the left, top, right and bottom of each element, (n, 4)."""
    script = (
        "all => all.map(e => e.getBoundingClientRect()).map(r => [r.x, r.y, r.right, r.bottom])"
    )
    return np.array(page.eval_on_selector_all(selector, script)).reshape(-1, 4)


def test_everything_fits_and_can_be_read(show):
    for name in tables():
        page = show(name)
        width = page.viewport_size["width"]
        assert page.evaluate("document.documentElement.scrollWidth") == width
        assert boxes(page, ".chart span, td, th")[:, 0].min() >= 0
        assert np.diff(boxes(page, "td.why")[:, ::2]).min() > 300
        assert np.diff(boxes(page, ".area")[:, ::2]).min() > 150
        for kind in (".area .x", ".area .y", ".tag"):
            found = boxes(page, kind)
            first, second = (found[each] for each in np.triu_indices(len(found), 1))
            overlaps = np.minimum(first, second)[:, 2:] - np.maximum(first, second)[:, :2]
            assert (overlaps.min(axis=1) < 2).all(), (name, kind)


def test_the_changes_fit_the_page(show):
    page = show("clean")
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    strips, marks = boxes(page, "#replaced svg"), boxes(page, "#replaced circle.old")
    assert len(strips) == len(marks) > 1
    assert np.diff(strips[:, ::2]).min() > 100
    assert ((marks[:, 2] > strips[:, 0]) & (marks[:, 0] < strips[:, 2])).all()
    assert page.locator("img, script").count() == 0


def test_pointing_at_a_dot_names_its_row_as_text(show):
    page = show("skewed")
    dot = page.locator("#outlier-map").get_by_title(NAME)
    bubble = "dot => getComputedStyle(dot, '::after').content"
    assert dot.evaluate(bubble) == "none"
    dot.hover()
    assert dot.evaluate(bubble) == f'"\\{NAME} · Region 0 of the world · row 2"'
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    assert page.locator("img, script").count() == 0


@pytest.mark.parametrize("chart", ["#scores", "#outlier-map"])
def test_skewed_rows_spread_over_the_chart(show, chart):
    page = show("skewed")
    (area,), dots = boxes(page, f"{chart} .area"), boxes(page, f"{chart} .dots i")
    low, high = np.quantile(dots[:, :2], [0.1, 0.9], axis=0)
    assert ((high - low) / (area[2:] - area[:2]) > 0.2).all()
