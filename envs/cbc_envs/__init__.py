"""Simulated plants, with their problems, certificates and nominal controllers.

Importing this package registers the Gymnasium ids under "cbc/".
"""

from cbc_envs import registry
from cbc_envs.ode import ODEEnv
from cbc_envs.registry import PLANTS, ShippedPlant, certificate, problem

__all__ = ["PLANTS", "ODEEnv", "Plant", "ShippedPlant", "certificate", "problem"]

Plant = ShippedPlant  # its first name, which programs may import

registry.register()
