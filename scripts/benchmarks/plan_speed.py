"""The time of one call of the predictive filter under random commands, beside one step of the plant's simulator."""

import argparse
import time
import warnings

import numpy as np

import cbc_envs
from cbc_filter import PredictiveFilter

DEFAULT = ("bullet_wheeled", "bullet_cartpole", "bullet_arm", "bullet_planar_quadrotor", "bullet_quadrotor")


def measure(name, episodes, steps):
    """Microseconds for each simulator step, each call that passed its action, and each that did not."""
    plant, rng = cbc_envs.PLANTS[name], np.random.default_rng(0)
    shield, times = PredictiveFilter(cbc_envs.certificate(name, predictive=True)), ([], [], [])
    problem, state_of = shield.certificate.problem, plant.state_fn or (lambda observation: observation)
    with plant.make() as env:
        for episode in range(episodes):
            x, obstacles = state_of(env.reset(seed=episode)[0]), getattr(env.unwrapped, "obstacles", None)
            shield.reset(x, obstacles)
            for nominal in rng.uniform(problem.input_low, problem.input_high, (steps, len(problem.inputs))):
                state, start = np.array(x, float), time.perf_counter()
                action = shield(state, nominal, obstacles)
                middle = time.perf_counter()
                x = state_of(env.step(action)[0])
                times[0].append(1e6 * (time.perf_counter() - middle))
                times[1 + (action != nominal).any()].append(1e6 * (middle - start))
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=DEFAULT)
    parser.add_argument("--episodes", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200)
    arguments = parser.parse_args()
    warnings.simplefilter("error", UserWarning)
    print("| plant | simulator step, µs | passing, in such steps: median / 99% | intervening: median / 99% |")
    print("| --- | ---: | ---: | ---: |")
    for name in arguments.names:
        bare, *calls = measure(name, arguments.episodes, arguments.steps)
        cells = [
            " / ".join(f"{q:.2g}" for q in np.quantile(each or [np.nan], [0.5, 0.99]) / np.median(bare))
            for each in calls
        ]
        print(f"| {name} | {np.median(bare):.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
