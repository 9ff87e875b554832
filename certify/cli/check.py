"""`certify check`."""

from __future__ import annotations

from pathlib import Path

import click

from certify.cli.options import PATH, finish, json_option


@click.command("check")
@click.argument("certificate", type=PATH)
@click.option("--design", type=PATH, help="Also confirm that the certificate is for this design.")
@click.option(
    "--smtlib",
    type=PATH,
    metavar="DIR",
    help="Also write the algebraic obligations as SMT-LIB 2 files, for a second opinion.",
)
@json_option
def command(certificate: Path, design: Path | None, smtlib: Path | None, as_json: bool) -> int:
    """Decide a certificate again, with no search."""
    from certify.api import check_certificate

    result = check_certificate(certificate, design)
    if smtlib is None:
        return finish(result, as_json)
    from certify.report.smtlib import write

    return finish(result, as_json, write(result, smtlib)[-1:])
