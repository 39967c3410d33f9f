"""Numeric checks of a robot's masses. `free` lists the joints that forces move."""

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.problem.messages import quote
from cbc_filter.robots.tree import BASE, Tree


def require_mass(tree: Tree, free: list[int]) -> None:
    """Each joint moves some mass, in a way that no other does."""
    [matrix] = _mass_matrices(tree, np.random.default_rng(0).uniform(0.1, 1, (1, len(tree.links))))
    carried = [sum(part.mass for part in link.masses) for link in tree.links] + [0.0]
    for i, link in reversed(list(enumerate(tree.links))):
        carried[link.parent] += carried[i]
    for count, i in enumerate(reversed(free), 1):
        block = matrix[np.ix_(free[-count:], free[-count:])]
        sizes = np.sqrt(np.maximum(block.diagonal(), 1e-15))
        if not carried[i] or np.linalg.eigvalsh(block / np.outer(sizes, sizes))[0] < 1e-10:
            link = tree.links[i]
            raise InputError(
                f"link {quote(link.name)} has zero mass or inertia along joint {quote(link.joint.name)}, so its "
                "acceleration has no value. Give it a mass and an inertia, or hold the joint with --lock."
            )


def unstable_damping(tree: Tree, free: list[int], timestep: float) -> list[str]:
    """A note, if damping that is applied explicitly reverses a speed and enlarges it at each step."""
    matrices = _mass_matrices(tree, tree.sample(np.random.default_rng(0), 100))[:, free][:, :, free]
    roots = np.sqrt([max(tree.links[i].joint.damping, 0) for i in free])
    rates = np.linalg.pinv(matrices) * np.outer(roots, roots)
    if timestep * (fastest := np.linalg.eigvalsh(rates).max()) < 2:
        return []
    joint = tree.links[free[rates.diagonal(axis1=1, axis2=2).max(0).argmax()]].joint
    return [
        f"At this step the damping of {quote(joint.name)} can make it shake ever harder, in PyBullet and in this "
        f"model alike. A --timestep of 1/{fastest:.0f} or shorter calms it."
    ]


def _mass_matrices(tree: Tree, positions: Array) -> Array:
    """(batch, joints, joints), from each mass's Jacobians."""
    poses, shape = tree.poses(positions), (len(positions), 3, len(tree.links))
    matrices = np.tile(np.diag([float(link.joint.armature) for link in tree.links]), (len(positions), 1, 1))
    for i, link in enumerate(tree.links):
        turns = poses[i, :, :3, :3]
        for part in link.masses:
            linear, angular, j = np.zeros(shape), np.zeros(shape), i
            centres = turns @ part.centre + poses[i, :, :3, 3]
            while j != BASE:
                axes, slide = poses[j, :, :3, 2], tree.links[j].joint.slide
                linear[..., j] = axes if slide else np.cross(axes, centres - poses[j, :, :3, 3])
                angular[..., j], j = axes * (not slide), tree.links[j].parent
            angular = turns.swapaxes(1, 2) @ angular
            matrices += part.mass * linear.swapaxes(1, 2) @ linear + angular.swapaxes(1, 2) @ part.inertia @ angular
    return matrices
