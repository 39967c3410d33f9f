"""Train PPO with and without the filter, and plot return and violations. Needs the extras `rl` and `bullet`.

Exits with 1 if a filtered run violates a constraint.
"""

import argparse
import io
import sys
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import cbc_envs
from cbc_filter import Certificate, SafetyFilterWrapper
from cbc_filter.files import write_atomically
from cbc_filter.wrappers.callback import InterventionCallback

TITLES = {"pendulum_v1": "Pendulum-v1: stay upright", "bullet_cartpole": "PyBullet cart-pole: reach the goal"}
STYLES = {True: ("with the filter", "tab:blue"), False: ("without", "tab:red")}
ENVS, ROLLOUT, PENALTY = 8, 128, 0.1


class UprightPendulum(gymnasium.Wrapper):
    """Starts `Pendulum-v1` in the problem's initial set, and judges violations from the simulator's own state."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        (_, theta), (_, omega) = cbc_envs.problem("pendulum_v1").initial_box
        return self.env.reset(seed=seed, options={"x_init": float(theta), "y_init": float(omega)})

    def step(self, action: Any) -> Any:
        *results, info = self.env.step(action)
        theta, omega = self.unwrapped.state
        safe = cbc_envs.problem("pendulum_v1").is_safe([(theta + np.pi) % (2 * np.pi) - np.pi, omega])
        return *results, {**info, "cost": float(not safe)}


def make_env(name: str, certificate: Certificate | None) -> gymnasium.Env:
    plant = cbc_envs.PLANTS[name]
    env = UprightPendulum(gymnasium.make("Pendulum-v1")) if name == "pendulum_v1" else plant.make()
    env = Monitor(env)  # inside the filter, so that the recorded return is free of the penalty
    if certificate is not None:
        env = SafetyFilterWrapper(env, certificate, plant.state_fn, penalty=PENALTY)
    one = np.ones(env.action_space.shape, np.float32)
    return gymnasium.wrappers.RescaleAction(env, -one, one)


@dataclass
class Run:
    returns: list[float] = field(default_factory=list)  # the mean of each round of episodes
    ends: list[int] = field(default_factory=list)  # the steps taken by then
    costs: list[float] = field(default_factory=list)  # violations in each step of the vector env
    intervention_rate: float = 0.0


class Recorder(BaseCallback):
    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        self.run.costs.append(sum(info["cost"] for info in infos))
        if returns := [info["episode"]["r"] for info in infos if "episode" in info]:
            self.run.returns.append(float(np.mean(returns)))
            self.run.ends.append(self.num_timesteps)
        return True


def train(name: str, certificate: Certificate | None, seed: int, steps: int) -> Run:
    envs = VecNormalize(DummyVecEnv([partial(make_env, name, certificate)] * ENVS), gamma=0.97)
    model = PPO(
        "MlpPolicy", envs, n_steps=ROLLOUT, batch_size=256, gamma=0.97, learning_rate=1e-3, seed=seed, device="cpu"
    )
    run, interventions = Run(), InterventionCallback()
    model.learn(steps, [Recorder(run), *([interventions] if certificate else [])])
    envs.close()
    run.intervention_rate = interventions.totals["intervened"] / model.num_timesteps
    return run


def plot(runs: dict[str, dict[bool, list[Run]]]) -> Figure:
    figure = Figure(figsize=(5 * len(runs), 6), layout="constrained")
    for (name, arms), (top, bottom) in zip(
        runs.items(), figure.subplots(2, len(runs), sharex=True, squeeze=False).T, strict=True
    ):
        for filtered, seeds in arms.items():
            label, colour = STYLES[filtered]
            for number, run in enumerate(seeds):
                style = {"color": colour, "alpha": 0.8, "label": None if number else label}
                top.plot(run.ends, run.returns, **style)
                bottom.plot(ENVS * np.arange(1, len(run.costs) + 1), np.cumsum(run.costs), **style)
        top.set(title=TITLES[name], ylabel="return in training")
        if name == "pendulum_v1":
            top.set_yscale("symlog", linthresh=1)
        bottom.set(xlabel="environment steps", ylabel="violating steps so far")
        for axis in (bottom.xaxis, bottom.yaxis):
            axis.set_major_formatter(EngFormatter(sep=""))
        bottom.legend(title="a line per seed")
    return figure


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=list(TITLES), default=list(TITLES))
    parser.add_argument("--steps", type=int, default=80_000, help="of each run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("training.png"))
    options = parser.parse_args(arguments)
    if options.steps < 2 * ENVS * ROLLOUT or options.seeds < 1:
        parser.error(f"train for at least {2 * ENVS * ROLLOUT} steps and one seed, so that an episode ends")
    if not options.output.parent.is_dir():
        parser.error(f"the folder {options.output.parent} does not exist")
    torch.set_num_threads(1)
    runs: dict[str, dict[bool, list[Run]]] = {}
    print(
        "| plant | filter | seed | first return | last return | violating steps | interventions |\n"
        + "| --- " * 7
        + "|"
    )
    for name in options.plants:
        runs[name] = {True: [], False: []}
        for filtered, seeds in runs[name].items():
            certificate = cbc_envs.certificate(name) if filtered else None
            for seed in range(options.seeds):
                seeds.append(run := train(name, certificate, seed, options.steps))
                figures = (
                    f"{run.returns[0]:.1f} | {run.returns[-1]:.1f} | {sum(run.costs):.0f} | {run.intervention_rate:.1%}"
                )
                print(f"| {name} | {'yes' if filtered else 'no'} | {seed} | {figures} |", flush=True)
    plot(runs).savefig(picture := io.BytesIO(), format="png", dpi=100)
    write_atomically(options.output, picture.getvalue())
    return int(any(sum(run.costs) for arms in runs.values() for run in arms[True]))


if __name__ == "__main__":
    sys.exit(main())
