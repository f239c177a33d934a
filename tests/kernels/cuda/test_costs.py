"""The estimates behind device="auto"."""

import pytest

from sharpel_gpu._execution import gpus
from sharpel_gpu._execution.devices import Job, choose_device


@pytest.mark.parametrize(
    ("job", "threads", "is_large"),
    [
        (Job("line", (2000, 300)), 1, False),
        (Job("line", (3000, 2000)), 2, True),
        (Job("line", (3000, 2000)), 64, False),
        (Job("sharpel", (5000, 784), 1), 2, False),
        (Job("sharpel", (5000, 784), 20), 2, True),
        (Job("sharpel", (50_000, 50), 5), 2, False),
        (Job("sharpel", (50_000, 50), 5, refine="l1"), 2, True),
        (Job("sharpel", (100_000, 50), 5, impute=True), 2, True),
        (Job("robust", (1000, 20), 2), 2, False),
        (Job("robust", (10**6, 50), 5), 2, True),
        (Job("transform", (10_000, 50), 5), 2, False),
        (Job("transform", (10**6, 50), 5), 2, True),
        (Job("cells", (2000, 300), 900), 2, False),
        (Job("cells", (10**6, 50), 5), 2, True),
        (Job("product", (10**7, 50), 5), 2, False),
    ],
    ids=str,
)
def test_only_a_large_job_looks_for_a_gpu(monkeypatch, job, threads, is_large):
    monkeypatch.setattr(gpus, "install_problem", lambda: "none here")
    assert (choose_device("auto", job, threads).reason == "none here") == is_large
