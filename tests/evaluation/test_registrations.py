import subprocess
import sys

SCRIPT = """
import gymnasium, numpy as np
from cbc_filter import Problem
from cbc_filter.evaluation import Plant, Sweep, benchmark

class Slider(gymnasium.Env):
    action_space = observation_space = gymnasium.spaces.Box(-9, 9, (1,))

    def reset(self, *, seed=None, options=None):
        self.x = np.zeros(1, np.float32)
        return self.x, {}

    def step(self, action):
        self.x = self.x + action
        return self.x, 0.0, False, False, {}

gymnasium.register("ByClass-v0", Slider)
gymnasium.register("ByName-v0", "__main__:Slider")
problem = Problem(states=["x"], inputs={"u": [-1, 1]}, update=["x + u"], safe="|x| <= 1", initial="x == 0")
envs = ["ByClass-v0", "ByName-v0", lambda: gymnasium.make("ByClass-v0")]
plants = [Plant(env, problem=problem) for env in envs]
results = benchmark(Sweep(plants=plants, policies=lambda _: 1, filters="none", seeds=0, episodes=1, steps=3), workers=1)
print([row["reason"] or row["violating_steps"] for row in results.rows])
"""


def test_ids_registered_in_the_users_script_reach_the_workers(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    result = subprocess.run([sys.executable, tmp_path / "mine.py"], capture_output=True, text=True)
    assert result.stdout.strip() == "[2, 2, 2]", result.stderr
