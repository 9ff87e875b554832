"""`certify check`."""

from __future__ import annotations

from pathlib import Path

import click

from certify.cli.options import PATH, finish, json_option


@click.command("check")
@click.argument("certificate", type=PATH)
@click.option("--design", type=PATH, help="Also confirm that the certificate is for this design.")
@json_option
def command(certificate: Path, design: Path | None, as_json: bool) -> int:
    """Decide a certificate again, with no search."""
    from certify.api import check_certificate

    return finish(check_certificate(certificate, design), as_json)
