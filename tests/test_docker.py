"""What can be checked of the container without building it."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.kernels.cuda.tools import ROOT, require_program

DOCKERFILE = ROOT / "docker" / "Dockerfile"
INSTRUCTIONS = DOCKERFILE.read_text().replace("\\\n", "")
STAGES = dict(re.findall(r"^FROM \S+ AS (\w+)\n(.*?)(?=^FROM|\Z)", INSTRUCTIONS, re.M | re.S))


def test_hadolint_passes():
    result = subprocess.run(
        [require_program("hadolint"), DOCKERFILE], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout


def test_the_default_stage_is_the_runtime_and_none_runs_as_root():
    assert list(STAGES) == ["base", "test", "runtime"]
    for stage in ("test", "runtime"):
        assert re.findall(r"^USER (\S+)", STAGES[stage], re.M) == ["1000"]


def test_copied_files_exist_and_are_not_ignored():
    admitted = re.findall(r"^!(\S+)", (ROOT / ".dockerignore").read_text(), re.M)
    copies = re.findall(r"^COPY (?:--\S+ )*(.+) \S+$", INSTRUCTIONS, re.M)
    sources = {source for copy in copies for source in copy.split()} - {"."}
    assert "pyproject.toml" in sources
    for source in sources:
        assert (ROOT / source).exists()
        assert Path(source).parts[0] in admitted


def test_installed_extras_exist():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    named = re.findall(r'"\.\[(\S+)\]"', INSTRUCTIONS)
    extras = {name.replace("$CUDA", version) for name in named for version in ("12", "13")}
    assert extras == {"cuda12", "cuda13", "test"}
    assert extras <= set(project["optional-dependencies"])


def test_the_classic_builder_can_read_every_copy():
    assert not re.search(r"^(COPY|ADD|RUN) --(chmod|link|mount)", INSTRUCTIONS, re.M)


def test_every_documented_run_keeps_its_cache():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages).replace("\\\n", "")
    commands = re.findall(r"^docker run .*", text, re.M)
    assert commands
    assert [command for command in commands if "-cache:/cache" not in command] == []


@pytest.fixture
def enter(tmp_path):
    """Run the entry point, with a shell script in the place of sharpel."""
    if os.name != "posix":
        pytest.skip("the entry point is a shell script")

    def run(script, *arguments, home=tmp_path):
        (tmp_path / "sharpel").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "sharpel").chmod(0o755)
        path = f"{tmp_path}:{os.environ['PATH']}"
        return subprocess.run(
            ["sh", ROOT / "docker" / "entrypoint.sh", *arguments],
            env={"PATH": path, "HOME": str(home), "TMPDIR": str(tmp_path)},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

    return run


def test_the_entry_point_hands_over_to_sharpel_and_keeps_notices_off_stdout(enter):
    result = enter('printf "%s|" "$@"; exit 3', "fit", "my data.csv", "--json")
    assert (result.returncode, result.stdout) == (3, "fit|my data.csv|--json|")
    has_gpu = Path("/dev/nvidiactl").exists() or Path("/dev/dxg").exists()
    assert ("Add --gpus all" in result.stderr) == (not has_gpu)
    assert "--user" not in result.stderr
    assert "cache" not in result.stderr


def test_a_user_has_a_private_cache_that_lasts(enter, tmp_path):
    own = tmp_path / str(os.getuid())
    script = 'echo run >>"$HOME/log"; echo "$NUMBA_CACHE_DIR"'
    assert enter(script).stdout == enter(script).stdout == f"{own}/numba\n"
    assert (own / "log").read_text() == "run\nrun\n"
    assert own.stat().st_mode & 0o777 == 0o700


def test_a_cache_that_cannot_be_made_is_replaced_with_a_notice(enter, tmp_path):
    result = enter('touch "$HOME/file" && echo written', home=tmp_path / "missing")
    assert result.stdout == "written\n"
    assert "each run compiles again" in result.stderr
