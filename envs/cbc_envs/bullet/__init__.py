"""Robots simulated by PyBullet (extra `bullet`)."""

from cbc_envs.bullet.jointed import ArmEnv, CartPoleEnv
from cbc_envs.bullet.quadrotors import PlanarQuadrotorEnv, QuadrotorEnv

__all__ = ["ArmEnv", "CartPoleEnv", "PlanarQuadrotorEnv", "QuadrotorEnv"]
