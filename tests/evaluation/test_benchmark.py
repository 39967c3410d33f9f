import csv
import json
import os
import shutil
import subprocess
import sys
import time
import tracemalloc
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cbc_envs
from cbc_filter import InputError
from cbc_filter.evaluation import Plant, Results, Sweep, benchmark, simulate
from cbc_filter.evaluation.reports.tables import rivals

pytestmark = pytest.mark.usefixtures("shared")

HERE = Path(__file__).parent
PROBLEM = cbc_envs.problem("cruise_control")
# Policies that are sent by name. `gate` lets a test stop a sweep at a known cell: it reports its parent's and its own
# process id, then waits for as long as the file "closed" exists.
POLICIES = """
import os, pathlib, time
import numpy as np

HERE = pathlib.Path(__file__).parent

def gate(observation):
    if (HERE / "closed").exists():
        (HERE / "draft").write_text(f"{os.getppid()} {os.getpid()}")
        (HERE / "draft").replace(HERE / "waiting")
        for _ in range(1200):
            if not (HERE / "closed").exists():
                break
            time.sleep(0.05)
    return 0.0

class Drifting:
    level = 0.0

    def __call__(self, observation):
        print("a policy may print")
        self.level += np.random.uniform(0, 100)
        return self.level

def raises(observation):
    return 1 / 0

def dies(observation):
    os._exit(3)
"""


@pytest.fixture(scope="module")
def policies(tmp_path_factory):
    path = tmp_path_factory.mktemp("policies") / "sweep_policies.py"
    path.write_text(POLICIES)
    return path


@pytest.fixture(scope="module")
def sweep(policies):
    return Sweep(
        plants="cruise_control",
        policies={"random": "random", "drifting": f"{policies}:Drifting", "gate": f"{policies}:gate"},
        filters=["none", "cbf-qp", "ours"],
        episodes=2,
        steps=20,
        starts="certified",
    )


@pytest.fixture(scope="module")
def serial(sweep):
    return untimed(benchmark(sweep, workers=0))


def untimed(results):
    assert not results.failures
    rows = [{key: value for key, value in row.items() if "latency" not in key} for row in results.rows]
    return rows, results.cells, results.settings, results.plants


def wait_at_gate(policies):
    """The ids of the process that runs the gate's cell, and of its parent."""
    for _ in range(1200):
        if (waiting := policies.with_name("waiting")).exists():
            parent, child = map(int, waiting.read_text().split())
            waiting.unlink()
            return parent, child
        time.sleep(0.05)
    raise TimeoutError


def started(stack, *arguments):
    process = stack.enter_context(subprocess.Popen([sys.executable, *map(str, arguments)], stderr=subprocess.DEVNULL))
    stack.callback(process.kill)
    return process


def test_processes_agree_with_a_serial_run_and_a_crash_fails_its_own_cells(sweep, serial, policies):
    crashing = {"raises": f"{policies}:raises", "dies": f"{policies}:dies"}
    assert untimed(benchmark(sweep, workers=2)) == serial
    results = benchmark(replace(sweep, policies=crashing | {"random": "random"}, filters="none", seeds=0), workers=1)
    assert [cell["reason"] for cell in results.failures] == [
        "ZeroDivisionError: division by zero",
        "its process died with the exit status 3",
    ]
    assert results.cells[2] == serial[1][0]
    assert "failed" in str(results).splitlines()[-1]


def test_a_dask_cluster_agrees_although_a_worker_is_killed(sweep, serial, policies, tmp_path):
    pytest.importorskip("distributed")
    from concurrent.futures import ThreadPoolExecutor

    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    local += ["--scheduler-file", tmp_path / "scheduler.json"]
    with ThreadPoolExecutor(1) as thread, ExitStack() as stack:
        started(stack, "-m", "dask", "scheduler", "--port", 0, *local)
        worker = ["-m", "dask", "worker", "--nthreads", 1, "--no-nanny", "--local-directory", tmp_path, *local]
        workers = {process.pid: process for process in (started(stack, *worker) for _ in range(2))}
        for _ in range(1200):
            if (file := tmp_path / "scheduler.json").exists() and file.read_text().rstrip().endswith("}"):
                break
            time.sleep(0.05)
        policies.with_name("closed").touch()
        running = thread.submit(benchmark, sweep, cluster=json.loads(file.read_text())["address"])
        try:
            victim = workers[wait_at_gate(policies)[0]]
            victim.kill()
            victim.wait()
        finally:
            policies.with_name("closed").unlink()
        assert untimed(running.result(120)) == serial


def test_resumes_after_a_kill_with_nothing_lost_or_counted_twice(sweep, serial, policies, tmp_path):
    script = f"from cbc_filter.evaluation import *; benchmark({sweep!r}, {str(tmp_path)!r}, workers=1)"
    policies.with_name("waiting").unlink(missing_ok=True)
    policies.with_name("closed").touch()
    with ExitStack() as stack:
        stack.callback(policies.with_name("closed").unlink)
        process = started(stack, "-c", script)
        wait_at_gate(policies)
        for _ in range(600):  # the tuning, and two policies with three filters and two seeds
            if len(stored := sorted((tmp_path / "cells").glob("*.json"))) == 13:
                break
            time.sleep(0.05)
        process.kill()
        process.wait()
    damaged = next(file for file in stored if "episodes" in file.read_text())
    damaged.write_text(damaged.read_text()[:100])
    lines = []
    assert untimed(benchmark(sweep, tmp_path, workers=0, progress=lines.append)) == serial
    assert lines[1] == "Resuming: 11 of 18 cells were stored."
    assert len(lines) == 2 + 7
    assert untimed(Results.load(tmp_path / "results.json")) == serial
    assert not (tmp_path / "cells").exists()


def test_stored_cells_of_other_settings_are_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(Results, "to_html", lambda _: "")
    sweep = Sweep(
        plants=PROBLEM, policies={"a": "random", "b": lambda _: 1 / 0}, filters="none", seeds=0, episodes=1, steps=5
    )
    benchmark(sweep, tmp_path, workers=0)
    for changes, resumed in [
        ({}, True),
        ({"steps": 6}, False),
        ({"plants": PROBLEM.with_dt(0.01)}, False),
        ({"policies": {**sweep.policies, "a": "bang-bang"}}, False),
    ]:
        lines = []
        benchmark(replace(sweep, **changes), tmp_path, workers=0, progress=lines.append)
        assert lines[0].startswith("Resuming") == resumed


def test_filters_meet_the_same_starts_and_disturbances(tmp_path):
    filters = {"none": "none", "idle": lambda state, nominal: nominal}
    sweep = Sweep(plants=PROBLEM, policies="random", filters=filters, seeds=5, episodes=2, steps=60, trajectories=True)
    benchmark(sweep, tmp_path, workers=0)
    idle_0, idle_1, none_0, none_1 = (file.read_text() for file in sorted((tmp_path / "trajectories").iterdir()))
    assert idle_0 == none_0 != none_1 == idle_1
    assert none_0 == simulate(PROBLEM, "random", "none", seed=5, steps=60).to_csv()


def test_memory_does_not_grow_with_the_steps():
    def peak(steps):
        plant = cbc_envs.problem("pendulum_v1")
        tracemalloc.start()
        results = benchmark(
            Sweep(plants=plant, policies="random", filters="none", seeds=0, episodes=1, steps=steps), workers=0
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert results.rows[0]["steps"] == steps
        return size

    peak(300)
    assert peak(4300) < peak(300) + 4000 * 16


def test_the_guarantee_ends_past_what_is_certified():
    stresses = {"period_scale": [4, 1.5], "model_error": 3, "disturbance_scale": 2}
    sweep = Sweep(plants="pendulum_v1", policies="bang-bang", filters="ours", seeds=0, episodes=2, steps=60, **stresses)
    results = benchmark(sweep, workers=0)
    assert {row["stress"]: row.get("violating_episodes", row["status"]) for row in results.rows} == {
        "": 0,
        "period_scale=1.5": "skipped",
        "period_scale=4": 2,
        "disturbance_scale=2": "skipped",
        "model_error=3": 2,
    }


def test_the_stored_files_keep_their_meaning():
    sweep, results = Sweep.load(HERE / "stored_sweep.toml"), Results.load(HERE / "stored_results.json")
    assert sweep.plants == ("cruise_control", Plant("Pendulum-v1", name="upright", goal={"theta": 0.1}))
    fresh = benchmark(replace(sweep, steps=2), workers=0)
    assert fresh.settings == results.settings | {"steps": 2}
    assert [list(row) for row in fresh.rows] == [list(row) for row in results.rows]
    assert results.violations == sum(
        e["violating_steps"] > 0 for cell in results.cells for e in cell.get("episodes", [])
    )


def test_results_of_another_version_or_cut_short(tmp_path):
    text = (HERE / "stored_results.json").read_text()
    for content, message in [(text.replace('"version": 1', '"version": 2'), "Upgrade"), (text[:99], "cut short")]:
        (tmp_path / "results.json").write_text(content)
        with pytest.raises(InputError, match=message):
            Results.load(tmp_path / "results.json")


def test_says_where_another_filter_does_as_well():
    rows = [
        {
            "plant": "p",
            "stress": "",
            "policy": "pid",
            "filter": name,
            "status": "done",
            "violating_episodes": hits,
            "return_mean": mean,
        }
        for name, hits, mean in [("none", 3, 12), ("clip", 1, 5), ("cbf-qp", 0, 11), ("ours", 0, 10)]
    ]
    assert rivals(rows) == [
        'p: no more violations than ours with "cbf-qp".',
        'p, pid: ours earned 10; "none" 12 (with more violations), "cbf-qp" 11.',
    ]


def test_names_stay_text_in_the_csv_and_in_a_browser(tmp_path):
    name = "=1+1 <b id=injected>$\\frac$</b>"
    text = (HERE / "stored_results.json").read_text()
    for old in ("upright", "bare", "bang-bang"):
        text = text.replace(f'"{old}"', json.dumps(name))
    (tmp_path / "results.json").write_text(text)
    Results.load(tmp_path / "results.json").save(tmp_path)
    assert next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))["filter"] == f"'{name}"
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b " not in page
    assert page.count("<img") == page.count('src="data:') == 3
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("no browser is installed")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    probe = "<script>onload = () => document.title = [...document.images].map(i => i.naturalWidth > 0)</script>"
    (tmp_path / "probed.html").write_text(page.replace("<meta", probe + "<meta", 1), encoding="utf-8")
    shown = subprocess.run(
        [browser, *flags, (tmp_path / "probed.html").as_uri()], capture_output=True, timeout=120
    ).stdout
    assert b"<title>true,true,true</title>" in shown
    assert b"&lt;b id=injected&gt;" in shown


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("polices = ['pid']", 'Did you mean "policies"'),
        ("episodes = 0", "episodes: got 0"),
        ("seeds = [1.5]", "seeds: got 1.5"),
        ("plants = []", "plants: the list is empty"),
        ("plants = [{ name = 'a' }]", "needs the key env"),
        ("plants = [{ env = 3 }]", "env: got 3"),
        ("period_scale = [0]", "period_scale: got 0"),
        ("starts = 'safe'", "starts: got"),
    ],
)
def test_a_wrong_sweep_file(tmp_path, text, message):
    (tmp_path / "sweep.toml").write_text(text)
    with pytest.raises(InputError, match=rf"sweep\.toml: .*{message}"):
        Sweep.load(tmp_path / "sweep.toml")


def test_paths_in_a_sweep_file_are_relative_to_it(tmp_path):
    (tmp_path / "sweep.toml").write_text("plants = 'a.toml'\npolicies = ['b.zip', 'c.py:f', 'd:f']")
    sweep = Sweep.load(tmp_path / "sweep.toml")
    assert (*sweep.plants, *sweep.policies) == (
        *(f"{tmp_path}{os.sep}{n}" for n in ("a.toml", "b.zip", "c.py:f")),
        "d:f",
    )


def test_a_sweep_leaves_the_global_generator_alone():
    np.random.seed(1)
    benchmark(Sweep(plants=PROBLEM, policies="random", filters="none", episodes=1, steps=1), workers=0)
    assert np.random.random() == np.random.RandomState(1).random()
