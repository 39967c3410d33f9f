"""Regenerate the shipped certificates with default options. Each is saved as soon as it is verified."""

import argparse
import sys
import time
from pathlib import Path

from cbc_envs import PLANTS
from cbc_envs.registry import HOME
from cbc_filter import SynthesisError, synthesize


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PLANT", help=f"by default all: {', '.join(PLANTS)}")
    parser.add_argument("--output", type=Path, default=HOME / "certificates", help="the folder to write to")
    parser.add_argument("--quiet", action="store_true", help="do not show the search's progress")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in PLANTS]:
        parser.error(f"no plant is called {', '.join(unknown)}. Choose from: {', '.join(PLANTS)}")
    options.output.mkdir(parents=True, exist_ok=True)
    failures = 0
    for name in options.names or PLANTS:
        began = time.monotonic()
        try:
            certificate = synthesize(PLANTS[name].problem(), progress=not options.quiet)
        except SynthesisError as error:
            print(f"{name}: failed, and its file is unchanged. {error}", file=sys.stderr)
            failures += 1
            continue
        certificate.save(options.output / f"{name}.json")
        print(f"{name}: volume {certificate.volume():.4g} in {time.monotonic() - began:.0f} s", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
