"""Imports Gymnasium's unmodified MuJoCo envs, and wraps each in its filter under hostile policies.

A step fails if the env terminates, or if MuJoCo has a joint outside its range. Prints a Markdown table, and exits
with 1 if a filtered step fails or loses its guarantee, or if no unfiltered one fails.
"""

import argparse
import sys
import time
from collections import Counter

import gymnasium
import numpy as np

from cbc_filter import SafetyFilterWrapper, synthesize
from cbc_filter.evaluation.policies import Adversarial, BangBang, Random
from cbc_filter.obstacles import Balls
from cbc_filter.robots import import_robot

# What the file does not say: when each env terminates.
SAFE = {
    "InvertedPendulum-v5": ["abs(hinge) <= 0.2"],
    "InvertedDoublePendulum-v5": ["tip_z >= 1"],
    "Reacher-v5": [],
    "Pusher-v5": [],
}


def loose_objects(env):
    """Pusher's cylinder, as a ball around it. Contact is not modelled, so the filter keeps the arm away."""
    geoms = np.flatnonzero(env.unwrapped.model.geom_bodyid == env.unwrapped.model.body("object").id)
    return Balls(env.unwrapped.data.geom_xpos[geoms].copy(), env.unwrapped.model.geom_rbound[geoms])


def run(env, problem, steps):
    model, data, counts = env.unwrapped.model, env.unwrapped.data, Counter()
    joints = [model.joint(name) for name in problem.states[: len(problem.states) // 2]]
    places, speeds = ([int(getattr(joint, name)[0]) for joint in joints] for name in ("qposadr", "dofadr"))
    low, high = np.array([joint.range if joint.limited[0] else [-np.inf, np.inf] for joint in joints]).T
    policies = [kind(problem, seed=0) for kind in (Random, BangBang, Adversarial)]
    while counts["steps"] < steps:
        info = env.reset(seed=counts["episodes"])[1]
        policy, ended = policies[counts["episodes"] % len(policies)], False
        counts.update(episodes=1)
        while not ended and counts["steps"] < steps:
            _, _, terminated, truncated, info = env.step(policy(np.r_[data.qpos[places], data.qvel[speeds]]))
            outside = ((data.qpos[places] < low) | (data.qpos[places] > high)).any()
            counts.update(steps=1, failed=int(terminated or outside), changed=int(info.get("intervened", 0)))
            counts.update(unguaranteed=int(not info.get("guaranteed", True)))
            ended = terminated or truncated
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SAFE))
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--bare-steps", type=int, default=10_000)
    arguments, failed = parser.parse_args(), False
    print("| env | import and synthesis, s | unfiltered: failing steps | filtered | no guarantee | changed |")
    print("| --- |" + " ---: |" * 5)
    for name in arguments.names:
        begun = time.process_time()
        certificate = synthesize(problem := import_robot(name, safe=SAFE[name]).problem, predictive=True)
        taken, bare = time.process_time() - begun, run(gymnasium.make(name), problem, arguments.bare_steps)
        options = {"obstacles": loose_objects} if name == "Pusher-v5" else {}
        env = SafetyFilterWrapper(gymnasium.make(name), certificate, start_inside=True, **options)
        counts = run(env, problem, arguments.steps)
        cells = [f"{each['failed']:,} of {each['steps']:,}" for each in (bare, counts)]
        cells += [str(counts["unguaranteed"]), f"{counts['changed'] / counts['steps']:.0%}"]
        print(f"| `{name}` | {taken:.0f} | {' | '.join(cells)} |", flush=True)
        failed |= bool(counts["failed"] or counts["unguaranteed"] or not bare["failed"])
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
