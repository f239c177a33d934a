import warnings
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from sharpel_gpu.cli import jobs, main, memory
from sharpel_gpu.cli.reading import ReadOptions, read_table


@pytest.fixture
def read(tmp_path):
    """Read text, bytes or a file. Return the table, and its cautions as one string."""
    with ExitStack() as stack:

        def read(content, **options):
            path = content
            if isinstance(content, str | bytes):
                path = tmp_path / "data"
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                table = read_table(path, ReadOptions(**options), stack, tmp_path)
            return table, " ".join(str(warning.message) for warning in caught)

        yield read


@pytest.fixture
def sharpel(tmp_path, monkeypatch):
    """Run a command in a scratch folder, and check its exit code."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, input=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Skip the pictures, which take most of the time of a small run."""
    monkeypatch.setattr(jobs, "write_report", lambda path, *_: path.write_text(""))


@pytest.fixture
def limit_memory(monkeypatch):
    return lambda size: monkeypatch.setattr(memory, "available_memory", lambda: size)


@pytest.fixture
def frame(tmp_path):
    """Sixty named rows near a plane, of which "s7" is far off it; also saved as data.csv."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 2)) @ [[4, 3, 2, 1], [1, -2, 0, 2]]
    values += 0.1 * rng.normal(size=values.shape)
    values[7] += [2, -2, -4, -3]
    frame = pd.DataFrame(values, columns=list("abcd"))
    frame.index = pd.Index([f"s{row}" for row in range(60)], name="name")
    frame.to_csv(tmp_path / "data.csv")
    return frame
