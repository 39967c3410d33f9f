"""How long Gymnasium's unmodified CartPole-v1 lasts under a constant and a random policy, filtered or not."""

import argparse
import sys

import gymnasium
import numpy as np

import cbc_envs
from cbc_filter import SafetyFilterWrapper


def episode(env: gymnasium.Env, policy: str, seed: int) -> tuple[int, int, bool]:
    """Its steps, its interventions, and whether the guarantee held throughout. A constant action alternates by seed."""
    rng, steps, changed, over = np.random.default_rng([seed, 1]), 0, 0, False
    guaranteed = env.reset(seed=seed)[1].get("guaranteed", False)
    while not over:
        *_, terminated, truncated, info = env.step(seed % 2 if policy == "constant" else int(rng.integers(2)))
        steps, changed, over = steps + (not terminated), changed + info.get("intervened", 0), terminated or truncated
        guaranteed &= info.get("guaranteed", False)
    return steps, changed, guaranteed


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=200)
    count = max(1, parser.parse_args(arguments).episodes)
    bare = gymnasium.make("CartPole-v1")
    filtered = SafetyFilterWrapper(gymnasium.make("CartPole-v1"), cbc_envs.certificate("cartpole_v1"))
    print("| policy | unfiltered: mean steps | filtered: all 500 steps | always guaranteed | steps changed |")
    print("| --- | --- | --- | --- | --- |")
    failures = 0
    for policy in ("constant", "random"):
        alone = np.mean([episode(bare, policy, seed)[0] for seed in range(count)])
        steps, changed, guaranteed = np.array([episode(filtered, policy, seed) for seed in range(count)]).T
        whole, share = (steps == 500).sum(), changed.sum() / steps.sum()
        print(f"| {policy} | {alone:.1f} | {whole} of {count} | {guaranteed.sum()} | {share:.0%} |", flush=True)
        failures += count - whole
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
