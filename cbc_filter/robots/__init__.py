"""From a robot's URDF or MJCF file to a problem."""

from cbc_filter.robots.importing import Imported, import_robot
from cbc_filter.robots.naming import state_names

__all__ = ["Imported", "import_robot", "state_names"]
