"""Finds and reads the collision meshes of a URDF."""

import re
from pathlib import Path

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.extras import require
from cbc_filter.problem.caps import require_at_most
from cbc_filter.problem.messages import quote, shorten
from cbc_filter.robots.clearance.solids import corners

MESH_BYTES = 100_000_000
_FORMATS = (".stl", ".obj", ".dae")
_WITHOUT = "or import without bodies, by --balls 0"


def mesh_corners(name: str, folder: Path) -> Array:
    """The corners of the convex hull of the mesh `name`, which a URDF in `folder` mentions."""
    path = _find(name, folder)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"the mesh {quote(name)} is not STL, OBJ or COLLADA. Convert it, {_WITHOUT}.")
    require_at_most(path.stat().st_size, MESH_BYTES, f"the size in bytes of {quote(name)}", "Use a coarser mesh.")
    if path.suffix.lower() == ".dae" and (up := re.search(rb"<up_axis>\s*([XY])_UP", path.read_bytes())):
        raise InputError(f"the mesh {quote(name)} has {up[1].decode()} up, which programs read differently. Use STL.")
    trimesh = require("trimesh", "urdf")
    try:
        scene = trimesh.load_scene(path, skip_materials=True, process=False)
        if path.suffix.lower() == ".dae" and scene.units:
            scene = scene.convert_units("meters")
        points = np.vstack([part.vertices for part in scene.dump()])
        if len(points) and np.isfinite(points).all():
            return corners(np.unique(points, axis=0))
        cause = "it has no finite vertices"
    except Exception as error:  # each format's loader fails in its own way
        cause = shorten(str(error))
    raise InputError(f"cannot read the mesh {quote(name)} ({cause}). Export it again, {_WITHOUT}.")


def _find(name: str, folder: Path) -> Path:
    """Look beside the URDF and in the folders above it, with and without the name of a ROS package."""
    relative = Path(re.sub(r"^(package|model|file)://", "", name).replace("\\", "/"))
    tails = [relative, Path(*relative.parts[1:])] if name.startswith(("package://", "model://")) else [relative]
    folder = folder.resolve()
    for place in (folder, *folder.parents[:4]):
        for tail in tails:
            try:
                if (place / tail).is_file():
                    return place / tail
            except OSError:
                continue
    raise InputError(f"the mesh {quote(name)} is missing. Put it beside the URDF under that path, {_WITHOUT}.")
