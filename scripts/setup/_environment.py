"""The checkout's virtual environment, .venv. Needs only the standard library."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def prepare(*extras: str, root: Path = ROOT) -> Path:
    """Make .venv and install the project with `extras`, unless that is already done. Return its Python."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"cbc-filter needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    home = root / ".venv"
    python = python_in(home)
    stamp = home / ("-".join(["installed", *extras]) + ".txt")
    wanted = hashlib.sha256(os.fsencode(root) + (root / "pyproject.toml").read_bytes()).hexdigest()
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return python
    print(f"Installing into {home}. This takes a few minutes, once.", flush=True)
    has_pip = python.exists() and not subprocess.run([python, "-m", "pip", "-V"], capture_output=True).returncode
    if not has_pip and subprocess.run([sys.executable, "-m", "venv", home]).returncode:
        sys.exit(f"Could not make {home}. On Debian and Ubuntu, install the package python3-venv first.")
    target = f".[{','.join(extras)}]" if extras else "."
    # Most installed modules are never imported. Python compiles the others at first use, unless it may not keep them.
    options = ["--quiet", "--compile" if sys.dont_write_bytecode else "--no-compile"]
    if subprocess.run([python, "-m", "pip", "install", *options, "--editable", target], cwd=root).returncode:
        sys.exit(f"pip could not install {target}; its message is above. Mend that and run this command again.")
    stamp.write_text(wanted)
    return python


def python_in(home: Path) -> Path:
    return home / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
