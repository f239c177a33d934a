"""The examples in the docstrings, the README and docs/ run, and the links between pages hold."""

import doctest
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import sharpel_gpu
from sharpel_gpu.cli import main

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])

# As for a user, the small examples compile nothing.
pytestmark = pytest.mark.uncompiled


def examples(page):
    """Return a page's Python and console blocks, but for those that open with "# Needs ..."."""
    text = page.read_text(encoding="utf-8")
    blocks = re.findall(r"^```(python|console)\n(.*?)^```", text, re.M | re.S)
    return [(kind, block) for kind, block in blocks if not block.startswith("# Needs")]


def run_command(block):
    """Run a "$ sharpel ..." line. It must print the lines below it, but for their numbers."""
    command, *shown = block.splitlines()
    result = CliRunner().invoke(main, shlex.split(command.removeprefix("$ sharpel ")))
    assert result.exit_code == 0, result.output
    for line in shown:
        assert re.sub(r"\d+", "0", line) in re.sub(r"\d+", "0", result.output)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, block in examples(page):
        if kind == "console":
            run_command(block)
        else:
            exec(compile(block, page.name, "exec"), names)
    plt.close("all")


@pytest.mark.parametrize("name", sharpel_gpu.__all__)
def test_docstring_examples(name):
    public = getattr(sharpel_gpu, name)
    example = doctest.DocTestParser().get_doctest(public.__doc__, {name: public}, name, None, None)
    results = doctest.DocTestRunner(verbose=False).run(example)
    assert results.attempted
    assert not results.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
