"""Install the committed project from a wheel and from a git URL, and run the demo outside the checkout each time.

The first interpreter also gets the oldest version that pyproject.toml allows of each dependency.
"""

import argparse
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Sequence
from pathlib import Path

from _environment import ROOT, python_in


def run(*command: object, cwd: Path) -> str:
    result = subprocess.run(list(map(str, command)), cwd=cwd, stdout=subprocess.PIPE, text=True)
    if result.returncode:
        sys.exit(f"{result.stdout}\nFailed with status {result.returncode}: {' '.join(map(str, command))}")
    return result.stdout


def floors(pyproject: Path, extras: Sequence[str]) -> list[str]:
    """Each dependency, and those of `extras`, pinned to its lower bound."""
    project = tomllib.loads(pyproject.read_text())["project"]
    wanted = project["dependencies"] + [each for extra in extras for each in project["optional-dependencies"][extra]]
    if loose := [each for each in wanted if ">=" not in each]:
        sys.exit(f"No lower bound is declared for: {', '.join(loose)}")
    return [each.replace(">=", "==") for each in wanted]


def check(interpreter: str, source: str, shipped: list[str], pins: Sequence[str] = ()) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(interpreter, "-m", "venv", "env", cwd=folder)
        python = python_in(folder / "env")
        run(python, "-m", "pip", "install", "--quiet", source, *pins, cwd=folder)
        site = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))", cwd=folder).strip())
        if missing := [path for path in shipped if not (site / path).is_file()]:
            sys.exit(f"Not installed from {source}: {', '.join(missing)}")
        run(python.with_name("cbc-filter"), "verify", site / "cbc_envs/certificates/lti.json", cwd=folder)
        run(python.with_name("cbc-filter"), "demo", cwd=folder)
        if any(pin.startswith("pybullet") for pin in pins):
            run(python.with_name("cbc-filter"), "conformance", "bullet_arm", "--steps", 50, cwd=folder)
        version = run(python, "--version", cwd=folder).strip()
        print(f"ok: {version}, {source}, {len(shipped)} data files{', at the floors' if pins else ''}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="*", default=[sys.executable], help="the interpreters to try")
    parser.add_argument("--extras", nargs="*", default=["bullet"], help="the extras to install at their floors too")
    parser.add_argument("--floors-only", action="store_true", help="leave out the newest versions")
    arguments = parser.parse_args()
    pythons = arguments.pythons
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("git", "clone", "--quiet", ROOT, "checkout", cwd=folder)
        checkout = folder / "checkout"
        tracked = run("git", "ls-files", "cbc_filter", "envs", cwd=checkout).splitlines()
        shipped = [path.removeprefix("envs/") for path in tracked if not path.endswith(".py")]
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", checkout, cwd=folder)
        (wheel,) = folder.glob("*.whl")
        check(pythons[0], str(wheel), shipped, floors(checkout / "pyproject.toml", arguments.extras))
        for python in [] if arguments.floors_only else pythons:
            for source in (str(wheel), f"git+{checkout.as_uri()}"):
                check(python, source, shipped)


if __name__ == "__main__":
    main()
