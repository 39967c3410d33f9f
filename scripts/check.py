"""Set up .venv and run ruff, mypy and the tests. Arguments go to pytest."""

import subprocess
import sys

from setup._environment import ROOT, prepare


def main() -> int:
    python = prepare("bullet", "mujoco", "maze", "urdf", "rl", "cluster", "dev")
    checks = {
        "ruff check": ["ruff", "check"],
        "ruff format": ["ruff", "format", "--check"],
        "mypy": ["mypy"],
        "pytest": ["pytest", "-q", "--numprocesses=2", "--dist=worksteal", *sys.argv[1:]],
    }
    failed = []
    for name, command in checks.items():
        print(f"== {name}", flush=True)
        if subprocess.run([python, "-m", *command], cwd=ROOT).returncode:
            failed.append(name)
    if failed:
        print(f"Failed: {', '.join(failed)}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
