"""Where each link is, in terms of the joints' positions."""

from functools import cached_property
from typing import Any

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.robots.equations.sheet import Sheet
from cbc_filter.robots.tree import BASE, Tree

_NEGLIGIBLE = 1e-9  # files give right angles to about eleven digits


def tidy(array: Array, scale: float = 1.0) -> Any:
    """An object array of floats, in which all that is negligible beside `scale` is zero."""
    return np.where(abs(array) < _NEGLIGIBLE * scale, 0.0, array).astype(object)


class Kinematics:
    """Names in the sheet count links from 1."""

    def __init__(self, tree: Tree, sheet: Sheet, positions: list[str]) -> None:
        self.tree, self.sheet = tree, sheet
        self.positions = [sheet.variable(name) for name in positions]
        self.mounts = [tidy(link.pose[:3, :3]) for link in tree.links]
        self.turns: list[Any] = []  # by the joint alone
        self.offsets: list[Any] = []  # of each link's origin, in its parent
        for i, (link, name) in enumerate(zip(tree.links, positions, strict=True)):
            turn, offset = tidy(np.eye(3)), tidy(link.pose[:3, 3])
            if link.joint.slide:
                offset = sheet.keep(offset + self.mounts[i][:, 2] * self.positions[i], f"offset{i + 1}")
            else:
                cos, sin = sheet.define(f"cos({name})", f"cos{i + 1}"), sheet.define(f"sin({name})", f"sin{i + 1}")
                turn[0, 0], turn[0, 1], turn[1, 0], turn[1, 1] = cos, -sin, sin, cos
            self.turns.append(turn)
            self.offsets.append(offset)

    def to_link(self, i: int, vector: Any) -> Any:
        """A vector of the parent's frame, in that of link `i`."""
        return self.turns[i].T @ (self.mounts[i].T @ vector)

    def to_parent(self, i: int, vector: Any, wish: str) -> Any:
        return self.sheet.keep(self.mounts[i] @ self.sheet.keep(self.turns[i] @ vector, wish), wish)

    def place(self, link: int, point: Array) -> Any:
        """Where a point of `link` is in the world."""
        axes, origin = self._frames[link]
        return origin + axes @ tidy(point)

    @cached_property
    def _frames(self) -> dict[int, tuple[Any, Any]]:
        frames = {BASE: (tidy(np.eye(3)), tidy(np.zeros(3)))}
        for i, link in enumerate(self.tree.links):
            axes, origin = frames[link.parent]
            frames[i] = (
                self.sheet.keep(axes @ self.mounts[i] @ self.turns[i], f"axes{i + 1}"),
                self.sheet.keep(origin + axes @ self.offsets[i], f"origin{i + 1}"),
            )
        return frames
