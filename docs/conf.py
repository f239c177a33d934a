"""Settings of the documentation site.

Its source is the top of the repository, so that a link means the same there and on the site:

    sphinx-build -W -c docs . build/site
"""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from sharpel_gpu import __version__

project = "sharpel_gpu"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
#: The sidebar. A page that is missing here fails the build.
SIDEBAR = {
    "Examples": ["docs/examples/spreadsheet", "docs/examples/experiment", "docs/examples/process"],
    "Manual": [
        f"docs/{page}"
        for page in ("cleaning", "robust", "cli", "report", "api", "sparse", "gpu", "dask")
    ],
    "Reference": [
        *(f"docs/{page}" for page in ("docstrings", "method", "studies", "benchmarks")),
        "docs/references",
    ],
    "Project": ["CHANGELOG", "CONTRIBUTING", "docs/architecture"],
}

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False  # As on GitHub, "$5 or $6" is no formula.
myst_heading_anchors = 4
smartquotes = False  # They would turn the dashes of --flag into one.

default_role = "code"
autodoc_typehints = "none"  # The docstrings give the types, with shapes.
autodoc_member_order = "bysource"
add_module_names = False
numpydoc_show_class_members = False
autosummary_generate = False

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
html_show_copyright = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"


def _add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Append the site's contents to the README, where a directive would show in the repository."""
    if page == root_doc:
        for caption, pages in SIDEBAR.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```", ""]
            source[0] += "\n".join(lines)


def _write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as MathML, which browsers draw with no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    # As operators, the bars of |x| would be spaced like the one in "a | b".
    formula = formula.replace('<mo stretchy="false">&#x0007C;</mo>', "<mi>|</mi>")
    writer.body.append(f'<div class="math">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    """Connect the steps above."""
    app.connect("source-read", _add_sidebar)
    app.connect("build-finished", _add_front_page)
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
