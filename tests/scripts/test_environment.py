import subprocess
import sys

import pytest

from scripts.setup import _environment


@pytest.fixture
def installs(tmp_path, monkeypatch):
    """Stands in for venv and pip, and lists what pip was asked to install. The extra "broken" fails."""
    (tmp_path / "pyproject.toml").write_text("one")
    asked = []

    def run(command, **_):
        if "venv" in command:
            python = _environment.python_in(command[-1])
            python.parent.mkdir(parents=True)
            python.touch()
        if "install" in command:
            assert ("--no-compile" in command) != sys.dont_write_bytecode
            asked.append(command[-1])
        return subprocess.CompletedProcess(command, int(command[-1] == ".[broken]"))

    monkeypatch.setattr(subprocess, "run", run)
    return asked


@pytest.mark.parametrize("no_bytecode", [False, True])
def test_it_installs_again_only_when_the_needs_change(tmp_path, installs, no_bytecode, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", no_bytecode)
    for extras in ([], [], ["rl", "dev"], ["rl", "dev"], []):
        assert _environment.prepare(*extras, root=tmp_path).exists()
    (tmp_path / "pyproject.toml").write_text("two")
    _environment.prepare(root=tmp_path)
    assert installs == [".", ".[rl,dev]", "."]


def test_a_failed_install_is_tried_again(tmp_path, installs):
    for _ in range(2):
        with pytest.raises(SystemExit, match="pip could not install"):
            _environment.prepare("broken", root=tmp_path)
    assert len(installs) == 2
