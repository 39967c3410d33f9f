"""Asks PyBullet for the inertias that it puts in place of a URDF's, unless it is told not to."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cbc_filter.errors import InputError
from cbc_filter.extras import require
from cbc_filter.robots.model import Frame, Mass


def bullet_inertias(path: Path, frames: list[Frame]) -> list[Frame]:
    """`frames`, which begin with the base and follow PyBullet's order, with the masses of a plain `loadURDF`."""
    bullet = require("pybullet", "bullet")
    client = bullet.connect(bullet.DIRECT)
    try:
        body = bullet.loadURDF(str(path), useFixedBase=True, physicsClientId=client)
        found = frames[:1]
        for link, frame in enumerate(frames[1:]):
            mass, _, moments, centre, quaternion, *_ = bullet.getDynamicsInfo(body, link, physicsClientId=client)
            turn = np.reshape(bullet.getMatrixFromQuaternion(quaternion), (3, 3))
            found.append(replace(frame, masses=(Mass(mass, np.array(centre), turn @ np.diag(moments) @ turn.T),)))
        return found
    except bullet.error:
        raise InputError("PyBullet cannot load it. Check that every mesh is there, or use --inertia file.") from None
    finally:
        bullet.disconnect(client)
