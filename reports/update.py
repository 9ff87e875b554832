"""Rewrite the shipped designs' certificates, the HESS's report and the README's picture.

    python reports/update.py

The report is made from the certificate as the checker reads it back.
"""

import subprocess
from pathlib import Path

import certify
from certify import certificate
from certify.design import shipped_designs
from certify.files import write_atomically
from certify.report import render

ROOT = Path(__file__).parent.parent
DESIGN = ROOT / "models" / "hess.toml"
CERTIFICATE = ROOT / "proofs" / "hess.certificate.json"
REPORT = ROOT / "reports" / "hess"
PICTURE = ROOT / "docs" / "report-first-page.png"


def main() -> None:
    for name, design in shipped_designs().items():
        found = certify.prove(design, solver="clarabel", refute=False)
        if found.verdict != "proved":
            raise SystemExit(f"{design.name} is {found.verdict}")
        path = CERTIFICATE.with_name(f"{name}.certificate.json")
        write_atomically(path, certificate.dumps(found))
    for name, content in render(certify.check_certificate(CERTIFICATE, DESIGN), pdf=True).items():
        write_atomically(REPORT / name, content)
    command = ["pdftoppm", "-png", "-r", "110", "-singlefile", REPORT / "report.pdf"]
    write_atomically(PICTURE, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    main()
