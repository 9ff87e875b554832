import pytest

from certify.design import load_design, shipped_designs, shipped_models
from certify.errors import InputError


def _edited(path, edits):
    text = path.read_text(encoding="utf-8")
    for old, new in (edits or {}).items():
        assert old in text
        text = text.replace(old, new, 1)
    return text


@pytest.fixture
def write(tmp_path):
    """Write the HESS's design and model with these replacements, and return the design's path."""

    def write(design=None, model=None):
        text = _edited(shipped_designs()["hess"], design)
        if model:
            text = text.replace('model = "hess"', 'model = "own.toml"')
            (tmp_path / "own.toml").write_text(_edited(shipped_models()["hess"], model), "utf-8")
        path = tmp_path / "design.toml"
        path.write_text(text, "utf-8")
        return path

    return write


@pytest.fixture
def refusal(write):
    """The problems of the HESS with these replacements."""

    def refusal(design=None, model=None, set=None):
        with pytest.raises(InputError) as caught:
            load_design(write(design, model), set)
        return caught.value.problems

    return refusal


@pytest.fixture(scope="session")
def example():
    return load_design(shipped_designs()["hess"])
