"""Robots simulated by PyBullet (extra `bullet`)."""

from cbc_envs.bullet.jointed import ArmEnv, CartPoleEnv
from cbc_envs.bullet.quadrotors import PlanarQuadrotorEnv, QuadrotorEnv
from cbc_envs.bullet.vehicles import DroneEnv, WheeledEnv

__all__ = ["ArmEnv", "CartPoleEnv", "DroneEnv", "PlanarQuadrotorEnv", "QuadrotorEnv", "WheeledEnv"]
