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
    printed = capsys.readouterr().out
    rows = re.findall(r"(?m)^ +(?:PID|hostile) +(without|with) +(\d+) +\d+$", printed)
    assert [(way, int(episodes) > 0) for way, episodes in rows] == [("without", True), ("with", False)] * 2
    # The paper's certificate for this plant encloses 4.866.
    assert Certificate.load(tmp_path / "new/lti.json").volume() > 4.866
    assert len(Image.open(tmp_path / "new/lti.png").getcolors(1 << 24)) > 100
    bare, filtered = re.findall(r"(?m)^ +with(?:out)? +(\d+) +(\d+)$", printed)
    assert int(bare[0]) > 0
    assert int(filtered[0]) == 0
    assert int(filtered[1]) >= 2
    assert len(Image.open(tmp_path / "new/robot.png").getcolors(1 << 24)) > 100


class Lax:
    def __init__(self, certificate, **options):
        self.reset = lambda *_: True

    def __call__(self, state, nominal, obstacles):
        return nominal


@pytest.mark.parametrize(("name", "broken"), [("SafetyFilterWrapper", lambda env, _: env), ("PredictiveFilter", Lax)])
def test_the_demo_fails_if_a_filter_does(name, broken, tmp_path, monkeypatch):
    real = cbc_filter.synthesize

    def quick(problem, **options):
        return cbc_envs.certificate("lti") if problem.name == "lti" else real(problem, **options)

    monkeypatch.setitem(vars(cbc_filter), "synthesize", quick)
    monkeypatch.setitem(vars(cbc_filter), name, broken)
    monkeypatch.setattr("cbc_filter.cli.demo.EPISODES", 1)
    assert run_demo(tmp_path) == 1
