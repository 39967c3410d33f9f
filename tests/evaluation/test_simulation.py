import base64
import csv
import json
import pickle
import zipfile

import gymnasium
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import cbc_envs
from cbc_filter import InputError, Problem
from cbc_filter.evaluation import Plant, draw_sets, plot_certificate, simulate
from cbc_filter.evaluation.loops.checkpoints import load_policy
from cbc_filter.evaluation.reports.plots import default_slices

SLIDER = {
    "states": ["x"],
    "dt": 1,
    "inputs": {"u": [-1, 1]},
    "dynamics": {"x": "u"},
    "sets": {"safe": "|x| <= 1", "initial": "x == 0"},
}


class BlindSlider(gymnasium.Env):
    """Its sensor is stuck at zero."""

    action_space = observation_space = gymnasium.spaces.Box(-1, 1, (1,))

    def reset(self, *, seed=None, options=None):
        self.state = np.zeros(1)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.state = self.state + action
        return np.zeros(1, np.float32), 0.0, self.state[0] > 2, False, {}


def test_violations_are_judged_from_the_true_state():
    run = simulate(Plant(BlindSlider, problem=Problem.from_dict(SLIDER)), lambda _: 0.75, "none")
    assert run.depths.tolist() == [0, 0.5, 1.25]


def test_a_violation_between_two_samples_counts():
    throw = Problem(
        states=["x", "v"],
        inputs={"u": [-9, 9]},
        dynamics=["v", "u"],
        dt=2,
        safe="|x| <= 1",
        region="|v| <= 9",
        initial=["x == 0", "v == 3"],
    )
    run = simulate(throw, lambda _: -3, "none", steps=1)
    assert throw.is_safe(run.states).all()
    assert run.depths == pytest.approx([0.5])


def test_a_users_filter_is_applied_and_cannot_change_the_record():
    def halve(state, nominal):
        state[:] = 99
        nominal /= 2
        return nominal

    run = simulate(Problem.from_dict(SLIDER), lambda _: 0.5, halve, steps=2)
    assert run.states.ravel() == pytest.approx([0, 0.25, 0.5])
    assert (run.nominal.tolist(), run.intervened.tolist()) == ([[0.5], [0.5]], [True, True])


def test_gymnasiums_own_pendulum_from_the_same_start():
    bare, filtered = (simulate("Pendulum-v1", "bang-bang", shield, seed=3) for shield in ("none", "ours"))
    assert bare.violations > 0 == filtered.violations
    assert len(filtered.depths) == 200
    assert (bare.states[0] == filtered.states[0]).all()
    assert (bare.nominal == filtered.nominal).all()


def test_saves_the_numbers_a_plot_and_an_animation(tmp_path):
    run = simulate("cruise_control", lambda _: 1e6, "ours-smooth", steps=3, animate=True)
    table, plot, animation = run.save(tmp_path / "new")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [float(row["state.gap"]) for row in rows] == run.states[:, 1].tolist()
    assert [row["intervened"] for row in rows] == ["1", "1", "1", ""]
    with Image.open(plot) as picture, Image.open(animation) as film:
        assert picture.width > 500
        assert film.n_frames > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cartpol",), 'Did you mean "cartpole"'),
        (("MountainCarContinuous-v0",), "nothing says what is safe"),
        ((Plant("CartPole-v1", problem=Problem.from_dict(SLIDER)),), "Box action space"),
        (("lti", "pdi"), 'unknown policy "pdi"'),
        (("lti", "math:absent"), "cannot import"),
        (("lti", "math:pi"), "cannot be called"),
        (("lti", "absent.zip"), "no such file"),
        ((Problem.from_dict(SLIDER), lambda _: [1, 2], "none"), "the policy returned"),
        ((Problem.from_dict(SLIDER), lambda _: np.nan, "none"), "not finite"),
        (("pendulum_v1", "pid", "paper-relaxed"), "continuous time"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(*arguments)


def test_the_drawn_boundary_is_the_barriers_zero_level():
    certificate, ax = cbc_envs.certificate("cruise_control", verify=False), Figure().subplots()
    draw_sets(ax, certificate, ["gap", "speed"])
    outlines = [part.get_paths()[0].vertices[:, ::-1] for part in ax.collections if not part.filled]
    assert abs(certificate.problem.safe_margin(outlines[0])).max() < 0.5
    assert abs(certificate.barrier(outlines[1])).max() < 0.01
    assert ax.get_xlabel() == "gap"
    with pytest.raises(InputError, match='Did you mean "speed"'):
        plot_certificate(certificate, [("sped", "gap")])


def test_default_slices_pair_each_state_with_its_rate():
    assert default_slices(cbc_envs.problem("bullet_planar_quadrotor")) == [(0, 1), (2, 3), (4, 5)]


class Trap:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return type(self.path).mkdir, (self.path,)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [("PPO", {"use_sde": True}), ("A2C", {}), ("SAC", {"buffer_size": 1}), ("TD3", {"buffer_size": 1})],
)
def test_a_checkpoint_acts_as_its_model_and_is_never_unpickled(tmp_path, algorithm, options):
    baselines, torch = pytest.importorskip("stable_baselines3"), pytest.importorskip("torch")
    env, trap = gymnasium.make("Pendulum-v1"), pickle.dumps(Trap(tmp_path / "sprung"))
    shape = {"net_arch": [8, 4], "activation_fn": torch.nn.ELU}
    model = getattr(baselines, algorithm)("MlpPolicy", env, policy_kwargs=shape, seed=0, **options)
    model.save(tmp_path / "model.zip")
    with zipfile.ZipFile(tmp_path / "model.zip") as files:
        data, weights = json.loads(files.read("data")), files.read("policy.pth")
    for entry in data.values():
        if isinstance(entry, dict) and ":serialized:" in entry:
            entry[":serialized:"] = base64.b64encode(trap).decode()

    def archive(weights):
        with zipfile.ZipFile(tmp_path / "edited.zip", "w") as files:
            files.writestr("data", json.dumps(data))
            files.writestr("policy.pth", weights)
        return (tmp_path / "edited.zip").read_bytes()

    observation = env.reset(seed=0)[0]
    assert load_policy(archive(weights), env)(observation) == model.predict(observation, deterministic=True)[0]
    with pytest.raises(InputError, match="other action limits"):
        load_policy(archive(weights), gymnasium.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)))
    torch.save(Trap(tmp_path / "sprung"), tmp_path / "trap.pth")
    with pytest.raises(InputError, match="read safely"):
        load_policy(archive((tmp_path / "trap.pth").read_bytes()), env)
    assert not (tmp_path / "sprung").exists()


def test_an_angle_that_runs_on_is_judged_as_it_is_observed():
    run = simulate("Pendulum-v1", lambda _: 2.0, "none")
    env = gymnasium.make("Pendulum-v1").unwrapped
    env.state, violations = run.states[0].copy(), 0
    for _ in range(200):
        violations += env.step(np.float32([2]))[0][0] < np.cos(0.6)
    assert env.state[0] > 4 * np.pi
    assert run.violations == violations < 180
    assert abs(run.states[:, 0]).max() <= np.pi + 1e-6


def test_a_violation_within_a_repeated_action_counts():
    sets = {"safe": "|x| <= 1", "region": "|v| <= 9", "initial": ["x == 0", "v == 3"]}
    throw = Problem(states=["x", "v"], inputs={"u": [-9, 9]}, dynamics=["v", "u"], **sets)

    def make():
        return gymnasium.wrappers.MaxAndSkipObservation(cbc_envs.ODEEnv(throw, 0.5), 4)

    run = simulate(Plant(make, problem=throw), lambda _: -3, "none", steps=1)
    assert (run.dt, run.depths.tolist()) == (2, [pytest.approx(0.5)])
