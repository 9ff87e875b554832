import shutil
from io import BytesIO

import pytest
from pypdf import PdfReader

from certify.report.pdf import ENGINES


@pytest.fixture(params=["tex", "typst"])
def route(request, monkeypatch):
    """Each PDF route in turn, forced as a user would force it."""
    if request.param == "tex" and not any(map(shutil.which, ENGINES)):
        pytest.skip("no TeX engine")
    monkeypatch.setenv("CERTIFY_PDF", request.param)
    return request.param


@pytest.fixture(scope="session")
def pages():
    """pages(pdf): each page's text with no white space, which the routes set differently."""

    def read(pdf):
        return ["".join(page.extract_text().split()) for page in PdfReader(BytesIO(pdf)).pages]

    return read
