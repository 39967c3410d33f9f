import pytest

from cbc_envs.registry import HOME
from cbc_filter.cli import main


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (["bullet_cartpole"], 0, "cover all 20 steps"),
        (["bullet_cartpole", "--model-error", 1], 1, "does not fit"),
        (["Pendulum-v1", "--certificate", HOME / "certificates/pendulum_v1.json"], 0, "cover all 20 steps"),
        (["Pendulum-v1", "--problem", HOME / "problems/pendulum.toml"], 1, "does not fit"),
        (["Pendulum-v1", "--model-error", 1], 2, "for shipped plants"),
        (["MountainCarContinuous-v0"], 2, "Give a certificate or a problem"),
        (["plant.toml"], 2, "--problem"),
        (["lti", "--seed", -1], 2, "seed 0 or more"),
    ],
)
def test_verdicts_and_exit_statuses(arguments, status, text, capsys):
    with pytest.raises(SystemExit) as stopped:
        main(["conformance", *map(str, arguments), "--steps", "20"])
    assert stopped.value.code == status
    assert text in "".join(capsys.readouterr())
