"""`--groups`, `--keep-groups`, and a group that the fit leaves out."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sharpel_gpu import RobustPCA
from sharpel_gpu.cli import scoring

COLUMNS = list("abcdef")


@pytest.fixture
def sites(tmp_path):
    """150 rows in sites.csv. Every fifth is of site 2, far off in "e" and "f"; one is astray."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(150, 2)) @ rng.normal(size=(2, 6)) + rng.normal(0, 0.2, (150, 6))
    values[::5] += [0, 0, 0, 0, 30, -20]
    values[7] += [4, -4, 4, -4, 0, 0]
    frame = pd.DataFrame(values, columns=COLUMNS).assign(site=[2, 1, 1, 1, 1] * 30)
    frame.to_csv(tmp_path / "sites.csv", index=False)
    return frame


def test_a_left_out_group_is_shown_as_one(sharpel, sites, monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_BLOCK_ROWS", 16)
    result = sharpel("fit", "sites.csv", "--robust", "--exclude", "site", "--json", "-o", "out")
    assert re.search(r"30 rows .* row 2, row 7, .* add --keep-groups\.", result.stderr)
    groups = json.loads(result.stdout)["left_out_groups"]
    assert groups == [{"n_rows": 30, "first_rows": [2, 7, 12, 17, 22]}]
    marks = pd.read_csv("out/scores.csv")["left_out_group"]
    assert marks.fillna(0).tolist() == (sites["site"] - 1).tolist()
    page = Path("out/report.html").read_text(encoding="utf-8")
    section, rest = page.split('id="groups"')[1].split("</table>", 1)
    assert re.findall(r"<bdi>(\w)</bdi> is about", section) == ["e", "f"]
    assert "group 1, left out" in page
    assert rest.count('href="#groups"') == 3
    assert 'data-label="Row">9<' in rest


@pytest.mark.parametrize("flags", ["--groups site", "--keep-groups --exclude site"])
def test_groups_stay_when_asked(sharpel, sites, flags):
    result = sharpel("fit", "sites.csv", "--robust", *flags.split(), "--json", "-o", "out")
    is_known, record = "--groups" in flags, json.loads(result.stdout)
    model = RobustPCA(keep_groups=not is_known)
    model.fit(sites[COLUMNS], groups=sites["site"] if is_known else None)
    assert_allclose(record["components"], model.components_, atol=1e-6)
    assert abs(record["components"][0][4]) > 0.7
    assert (record["columns"], record["left_out_groups"]) == (COLUMNS, [])
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert ("coloured by <bdi>site</bdi>" in page) == is_known
    sharpel("transform", "out/model.npz", "-", input=sites[COLUMNS].to_csv(index=False))
    new, own = (pd.read_csv(f"{name}/scores.csv") for name in ("sharpel-transform", "out"))
    pd.testing.assert_frame_equal(new, own[list(new)])


def test_clean_judges_a_cell_within_its_group(sharpel, sites):
    true, sites.loc[5, "e"] = sites.loc[5, "e"], -9999
    flags = ("--groups", "site", "--cutoff", "10", "--no-report")
    sharpel("clean", "-", *flags, input=sites.drop(7).to_csv(index=False))
    (new,) = pd.read_csv("sharpel-clean/changes.csv")["new"]
    assert new == pytest.approx(true, abs=2)


@pytest.mark.usefixtures("no_report")
def test_doubtful_groups(sharpel, sites):
    for flag in (["--groups", "site"], ["--keep-groups"]):
        refusal = sharpel("fit", "sites.csv", *flag, status=1).stderr
        assert f"{flag[0]} does not apply without --robust" in refusal
    assert "no groups" in sharpel("fit", "sites.csv", "--robust", "--groups", "a", status=1).stderr
    text = sites.assign(site=sites["site"].where(sites.index > 1)).to_csv()
    result = sharpel("fit", "-", "--robust", "--groups", "site", input=text)
    assert "'site' is empty in rows 2, 3" in result.stderr
