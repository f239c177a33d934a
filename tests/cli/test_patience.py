import numpy as np
import pytest
from click.testing import CliRunner

from sharpel_gpu import SharpElPCA
from sharpel_gpu.cli import main, patience


@pytest.mark.parametrize(
    ("shape", "options", "estimate"),
    [
        ((40, 300_000), {}, "about 20 minutes"),
        ((40, 300_000), {"n_components": None}, "about 7 hours"),
        ((5000, 3000), {}, None),
        ((5000, 3000), {"screen": False}, "about 2 minutes"),
    ],
)
def test_only_a_long_fit_is_announced(capsys, shape, options, estimate):
    patience.announce_long_fit(SharpElPCA(device="cpu", n_threads=2, **options), shape)
    said = capsys.readouterr().err
    assert (estimate in said and "--robust" in said) if estimate else not said


def test_the_notice_comes_before_the_fit(monkeypatch, tmp_path, rng):
    def fit(*_, **__):
        raise ValueError("the fit began")

    np.save(tmp_path / "wide.npy", rng.normal(size=(20, 30)))
    monkeypatch.setattr(patience, "_LONG_SECONDS", 0)
    monkeypatch.setattr(SharpElPCA, "fit", fit)
    command = ["fit", str(tmp_path / "wide.npy"), "-o", str(tmp_path / "out")]
    said = CliRunner().invoke(main, command).stderr
    assert said.index("Notice: fitting 20 x 30") < said.index("the fit began")
