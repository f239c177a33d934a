"""What can be checked of the container without building it."""

import os
import re
import subprocess
import tomllib
from pathlib import Path

import pytest

from tests.cuda.tools import ROOT, require_program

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


@pytest.mark.skipif(os.name != "posix", reason="the entry point is a shell script")
def test_the_entry_point_hands_over_to_sharpel_and_keeps_notices_off_stdout(tmp_path):
    recorder = tmp_path / "sharpel"
    recorder.write_text('#!/bin/sh\nprintf "%s|" "$@"\nexit 3\n')
    recorder.chmod(0o755)
    result = subprocess.run(
        ["sh", ROOT / "docker" / "entrypoint.sh", "fit", "my data.csv", "--json"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stdout) == (3, "fit|my data.csv|--json|")
    has_gpu = Path("/dev/nvidiactl").exists() or Path("/dev/dxg").exists()
    assert ("Add --gpus all" in result.stderr) == (not has_gpu)
    assert "--user" not in result.stderr
