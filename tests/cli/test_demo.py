import re

import pytest
from PIL import Image

import cbc_envs
import cbc_filter
from cbc_filter import Certificate
from cbc_filter.cli import main


def run_demo(folder):
    with pytest.raises(SystemExit) as stopped:
        main(["demo", "-o", str(folder)])
    return stopped.value.code


def test_the_demo_proves_a_set_and_only_unfiltered_runs_violate(tmp_path, capsys):
    assert run_demo(tmp_path / "new") == 0
    rows = re.findall(r"(?m)^ +(?:PID|hostile) +(without|with) +(\d+) +\d+$", capsys.readouterr().out)
    assert [(way, int(episodes) > 0) for way, episodes in rows] == [("without", True), ("with", False)] * 2
    # The paper's certificate for this plant encloses 4.866.
    assert Certificate.load(tmp_path / "new/lti.json").volume() > 4.866
    assert len(Image.open(tmp_path / "new/lti.png").getcolors(1 << 24)) > 100


def test_the_demo_fails_if_the_filter_does(tmp_path, monkeypatch):
    monkeypatch.setitem(vars(cbc_filter), "synthesize", lambda *_, **__: cbc_envs.certificate("lti"))
    monkeypatch.setitem(vars(cbc_filter), "SafetyFilterWrapper", lambda env, _: env)
    monkeypatch.setattr("cbc_filter.cli.demo.EPISODES", 1)
    assert run_demo(tmp_path) == 1
