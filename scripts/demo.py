"""Set up .venv and run `cbc-filter demo`. Arguments go to the demo."""

import subprocess
import sys

from setup._environment import prepare

if __name__ == "__main__":
    sys.exit(subprocess.run([prepare().with_name("cbc-filter"), "demo", *sys.argv[1:]]).returncode)
