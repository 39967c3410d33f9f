"""Imports PyBullet's own arms, and runs them through the filter among ten obstacles, judged by Bullet.

Prints Markdown rows. Exits with 1 if a filtered arm breaks a limit, touches anything or loses its guarantee.
"""

import argparse
import resource
import sys
import time
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
from cbc_filter import Certificate, PredictiveFilter, synthesize
from cbc_filter.robots import import_robot
from scripts.benchmarks._bullet_arm import URDFS, Arm, urdf

EPISODE, REACHING, NEAR = 250, 250, 0.02  # periods, periods and metres
TIMESTEPS = {("kuka_iiwa", "torque"): "1/560"}  # as its import advises


def certify(name, control, folder):
    path = folder and folder / f"{name}_{control}.json"
    if path and path.exists():
        return Certificate.load(path)
    begun = time.process_time()
    problem = import_robot(urdf(name), control=control, timestep=TIMESTEPS.get((name, control))).problem
    certificate, peak = synthesize(problem, predictive=True), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"import and synthesis | {time.process_time() - begun:.0f} s | {peak:.0f} MB")
    if path:
        certificate.save(path)
    return certificate


def start(arm, shield, rng):
    """New obstacles, and a random pose at rest that the filter admits."""
    while True:
        arm.furnish(rng)
        arm.place(rng.uniform(arm.low, arm.high))
        if shield.reset(arm.state(), arm.obstacles):
            return arm.joint_states()[0]


def hostile_policy(arm, episode, rng):
    """In turn: random actions; full ones, held a while; and a controller that aims at obstacles, or past limits."""
    most, held = arm.effort if arm.torque else arm.top, None

    def policy(step):
        nonlocal held
        if episode % 4 == 0:
            return rng.uniform(-most, most)
        if episode % 4 == 1:
            held = most * rng.choice([-1, 1], len(most)) if step % 25 == 0 else held
            return held
        if step % 125 == 0 and episode % 4 == 2:
            held = np.array(
                arm.client.calculateInverseKinematics(arm.body, arm.hand, rng.choice(arm.obstacles[0].centres))
            )
        elif step % 125 == 0:
            held = (arm.low + arm.high) / 2 + (arm.high - arm.low) * rng.uniform(-0.8, 0.8, len(most))
        return arm.towards(held)

    return policy


def attack(arm, shield, steps, filtered):
    """(the steps with each kind of fault, the least share of its range that a joint covered, seconds for each call)."""
    rng, faults, poses, times = np.random.default_rng(0), Counter(), [], []
    for episode in range(-(-steps // EPISODE)):
        start(arm, shield, rng)
        policy = hostile_policy(arm, episode, rng)
        for step in range(EPISODE):
            action = policy(step)
            if filtered:
                state, begun = arm.state(), time.thread_time()
                result = shield.detail(state, action, arm.obstacles)
                times.append(time.thread_time() - begun)
                action = result.action
                faults.update(unguaranteed=int(not result.guaranteed), changed=int(result.intervened))
            faults += arm.step(action)
            poses.append(arm.joint_states()[0])
    return faults, (np.ptp(poses, axis=0) / (arm.high - arm.low)).min(), times


def reach(arm, shield, targets):
    """Of targets that the controller reaches unfiltered with no fault: (how many filtered, seconds for each call)."""
    rng, reached, times = np.random.default_rng(1), [], []

    def arrives(home, target, goal, filtered):
        arm.place(home)
        for _ in range(REACHING):
            action = arm.towards(target)
            if filtered:
                state, begun = arm.state(), time.thread_time()
                action = shield(state, action, arm.obstacles)
                times.append(time.thread_time() - begun)
            if arm.step(action):
                assert not filtered
                return False
            if abs(arm.joint_states()[0] - target).max() < 0.5 and np.linalg.norm(arm.hand_place() - goal) < NEAR:
                return True
        return False

    while len(reached) < targets:
        home, target = start(arm, shield, rng), rng.uniform(arm.low, arm.high)
        arm.place(target)
        if arrives(home, target, goal := arm.hand_place(), False):
            reached.append(arrives(home, target, goal, True))
    return sum(reached), times


def shares(times, period):
    return " / ".join(f"{each / period:.1%}" for each in np.quantile(times, [0.5, 0.99]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arms", nargs="+", default=list(URDFS), choices=list(URDFS))
    parser.add_argument("--controls", nargs="+", default=["torque", "velocity"], choices=["torque", "velocity"])
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--bare-steps", type=int, default=2000)
    parser.add_argument("--targets", type=int, default=100)
    parser.add_argument("--keep", type=Path, help="a folder in which certificates are kept for the next run")
    arguments, failed = parser.parse_args(), False
    for name in arguments.arms:
        for control in arguments.controls:
            print(f"{name}, {control}:", flush=True)
            shield = PredictiveFilter(certificate := certify(name, control, arguments.keep))
            substeps = round(certificate.dt / Fraction(TIMESTEPS.get((name, control), "1/240")))
            arm = Arm(name, control, certificate.dt, substeps)
            if arguments.bare_steps:
                faults = attack(arm, shield, arguments.bare_steps, False)[0]
                print(f"unfiltered, in {arguments.bare_steps} | {dict(faults)}")
            if arguments.steps:
                faults, covered, times = attack(arm, shield, arguments.steps, True)
                changed, failed = faults.pop("changed", 0) / len(times), failed or bool(+faults)
                print(f"filtered, in {len(times)} | {dict(+faults) or 'no fault'} | {changed:.0%} changed")
                print(f"the least share of a joint's range | {covered:.0%}")
                print(f"a call, of the period: median / 99% | {shares(times, certificate.dt)}", flush=True)
            if arguments.targets:
                reached, times = reach(arm, shield, arguments.targets)
                print(
                    f"reached | {reached} of {arguments.targets} | a call {shares(times, certificate.dt)}", flush=True
                )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
