"""Keep the ball of Gymnasium-Robotics' PointMaze off the walls. Needs the extra `maze`.

The env is unmodified. Its ball is pushed straight at the goal, without and with the filter. Exits with 1 if the
filtered ball touches a wall.
"""

import sys

import gymnasium
import numpy as np

import cbc_envs
from cbc_filter import SafetyFilterWrapper
from cbc_filter.extras import require
from cbc_filter.obstacles import Boxes


def make() -> gymnasium.Env:
    gymnasium.register_envs(require("gymnasium_robotics", "maze"))
    return gymnasium.make("PointMaze_Medium-v3")


def walls(env: gymnasium.Env) -> Boxes:
    maze = env.unwrapped.maze
    centres = np.array([maze.cell_rowcol_to_xy(cell) for cell in np.argwhere(np.array(maze.maze_map) == 1)])
    return Boxes(centres - maze.maze_size_scaling / 2, centres + maze.maze_size_scaling / 2)


def state(observation: dict) -> np.ndarray:
    return observation["observation"]


def filtered(env: gymnasium.Env) -> SafetyFilterWrapper:
    return SafetyFilterWrapper(env, cbc_envs.certificate("point_maze"), state, obstacles=[walls(env)])


def touching(env: gymnasium.Env) -> bool:
    """By MuJoCo's own contacts. The ground, which the ball grazes, is geom 0."""
    return bool(env.unwrapped.point_env.data.contact.geom.all(1).any())


def contacts(env: gymnasium.Env, episodes: int) -> int:
    count = 0
    for seed in range(episodes):
        seen, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            push = 10 * (seen["desired_goal"] - seen["achieved_goal"]) - state(seen)[2:]
            seen, _, _, truncated, _ = env.step(push.clip(-1, 1).astype(np.float32))
            count += touching(env)
    return count


def main(episodes: int = 5) -> int:
    with make() as env:
        bare, safe = contacts(env, episodes), contacts(filtered(env), episodes)
    print(f"Steps in contact with a wall: {bare} without the filter, {safe} with it")
    return int(safe > 0)


if __name__ == "__main__":
    sys.exit(main())
