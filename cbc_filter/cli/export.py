"""`cbc-filter export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cbc_filter.cli.terminal import check_output, say


def export(
    certificate: Annotated[Path, Argument(help="The certificate, a JSON file.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The C file to write. Default: the certificate's name, with .c.")
    ] = None,
    name: Annotated[str, Option(help="The prefix of the C names.")] = "cbc",
    mode: Annotated[str | None, Option(help="minimal or smooth; in continuous time, relaxed or boundary.")] = None,
    weight: Annotated[list[float] | None, Option(help="The projection's weight, once for each input.")] = None,
    decay: Annotated[float | None, Option(help="Smooth mode: the share of the barrier that a step may use.")] = None,
    band: Annotated[float | None, Option(help="Boundary mode: the barrier value below which it acts.")] = None,
) -> None:
    """Write the filter as one C99 file with no dependencies."""
    from cbc_filter.certificate import Certificate
    from cbc_filter.files import write_atomically
    from cbc_filter.runtime import export_c

    output = output or Path(f"{certificate.stem}.c")
    check_output(output, certificate)
    source = export_c(
        Certificate.load(certificate), name=name, mode=mode, weights=weight or None, decay=decay, band=band
    )
    write_atomically(output, source)
    say(f"Wrote {output}")
