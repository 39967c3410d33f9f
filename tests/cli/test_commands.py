import json
import subprocess
import sys

import pytest

from cbc_filter import Certificate
from cbc_filter.cli import main

SLIDER = """
states = ["x"]
[inputs]
u = [-1, 1]
[dynamics]
x = "x + u"
[sets]
safe = "|x| <= 2"
initial = "|x| <= 0.1"
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "slider.toml").write_text(SLIDER)
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "synthesize",
                str(folder / "slider.toml"),
                "--dt",
                "0.02",
                "--degree",
                "2",
                "-o",
                str(folder / "slider.json"),
            ]
        )
    return folder


@pytest.fixture
def run(home, monkeypatch, capsys):
    def command(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *more])
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(home)
    return command


def test_help_imports_no_numerical_library():
    script = "import sys, cbc_filter.cli; print({'numpy', 'sympy', 'flint', 'gymnasium'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_verify_accepts_a_synthesized_certificate_and_rejects_an_edit(run, home):
    status, text = run("verify slider.json --problem slider.toml -v")
    assert status == 0
    assert "held for 0.02 s" in text
    document = json.loads((home / "slider.json").read_text())
    document["problem"]["dynamics"]["x"] = "3*x + u"
    (home / "edited.json").write_text(json.dumps(document))
    (home / "other.toml").write_text(SLIDER.replace("0.1", "0.2"))
    assert run("verify edited.json")[0] == 1
    assert run("verify slider.json --problem other.toml")[0] == 1


def test_a_problem_with_no_solution_leaves_no_file(run, home):
    (home / "weak.toml").write_text(SLIDER.replace("x + u", "2 + u"))
    assert run("synthesize weak.toml -q --degree 2")[0] == 1
    assert not (home / "weak.json").exists()


def test_a_barrier_of_ones_own(run, home):
    assert run("verify slider.toml --barrier 0.25-x^2 --controller -1.5*x -o own.json")[0] == 0
    assert Certificate.load(home / "own.json").contains([[0.49], [0.51]]).tolist() == [True, False]
    status, text = run("verify slider.toml --barrier 2.25-x^2 -o never.json")
    assert (status, text.split(":")[0]) == (1, "Refuted")
    assert abs(float(text.rpartition("x = ")[2])) > 1
    assert not (home / "never.json").exists()


def test_plot_and_export(run, home):
    assert run("plot slider.json -o slider.svg")[0] == run("export slider.json --name slider")[0] == 0
    assert "<svg" in (home / "slider.svg").read_text(encoding="utf-8")
    assert "slider_filter" in (home / "slider.c").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", ["simulate", "benchmark --seed 0 --episodes 1 --workers 0 --plant"])
def test_the_exit_status_can_tell_of_a_violation(run, command):
    line = f"{command} slider.json --policy adversarial --steps 150 --fail-on-violation --filter"
    assert (run(line, "none")[0], run(line, "ours")[0]) == (1, 0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("synthesize absent.toml", "absent.toml: cannot read"),
        ("synthesize slider.json", "JSON"),
        ("synthesize slider.toml -o absent/out.json", "cannot write there"),
        ("synthesize slider.toml -o slider.toml", "would replace the input"),
        ("synthesize slider.toml -o .", "folder"),
        ("synthesize slider.toml --dt -1", "dt"),
        ("synthesize slider.toml --solver other", "clarabel"),
        ("verify slider.toml", "--barrier"),
        ("verify slider.toml --barrier 1-y^2", 'unknown name "y"'),
        ("plot slider.json -o slider.doc", "format"),
        ("plot slider.json --at x", "x=0.5"),
        ("export slider.json --name 1a", "name must be"),
        ("simulate slider.json --steps 0", "steps"),
        ("simulate slider.json -o slider.toml", "cannot make this folder"),
        ("benchmark --certificate slider.json", "one --plant"),
        ("benchmark --plant slider.json --plant slider.json", "listed twice"),
        ("benchmark --filter ourz", 'Did you mean "ours"'),
        ("verify \x1b[2J.json", "\\x1b[2J"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, line, message):
    status, text = run(line)
    assert status == 2
    assert text.startswith("error: ")
    assert message in text
