import pytest

from certify.cli import run
from certify.design import fingerprint, load_design, shipped_designs


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("options", [[], ["--with-model"]])
@pytest.mark.parametrize("name", shipped_designs())
def test_every_example_works_from_an_empty_folder(name, options, capsys):
    assert run(["init", name, *options]) == 0
    assert f"certify prove {name}.toml" in capsys.readouterr().out
    shipped = load_design(shipped_designs()[name])
    assert fingerprint(load_design(f"{name}.toml")) == fingerprint(shipped)


def test_with_model_points_the_design_at_the_copy(tmp_path, capsys):
    assert run(["init", "hess", "--with-model", "--out", "my bus"]) == 0
    assert "certify prove 'my bus/hess.toml'" in capsys.readouterr().out
    path = tmp_path / "my bus" / "hess.toml"
    assert load_design(path).source.files == (path.with_name("hess.model.toml"),)
    assert "# Hard limits" in path.read_text("utf-8")


@pytest.mark.parametrize("existing", ["hess.toml", "hess.model.toml"])
def test_never_overwrites(tmp_path, existing, capsys):
    (tmp_path / existing).write_text("mine")
    assert run(["init", "hess", "--with-model"]) == 2
    assert f"{existing}: exists already" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {existing: "mine"}


@pytest.mark.parametrize("arguments", [[], ["hes"], ["../hess"], ["hess.model"]])
def test_a_wrong_name_lists_the_choices(tmp_path, arguments, capsys):
    assert run(["init", *arguments]) == 2
    assert ", ".join(shipped_designs()) in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
