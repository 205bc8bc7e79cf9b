"""What a Python package owes its users: a version, types, and a reference of its names."""

import inspect
import re
import tomllib

import pytest
from helpers import ROOT

import mfray

SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]


def test_the_version_is_the_changelogs_latest():
    assert mfray.__version__ == re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)[1]
    assert SETUPTOOLS["dynamic"]["version"] == {"attr": "mfray.__version__"}


def test_the_package_is_marked_as_typed():
    assert (ROOT / "mfray/py.typed").exists()
    assert "py.typed" in SETUPTOOLS["package-data"]["mfray"]


@pytest.mark.parametrize("name", mfray.__all__)
def test_a_public_name_is_in_the_reference(name):
    assert f"\n| `mfray.{name}` |" in (ROOT / "docs/api.md").read_text()
    thing = getattr(mfray, name)
    assert thing.__doc__
    if inspect.isclass(thing) and not hasattr(thing, "model_fields"):
        members = {key: each for key, each in vars(thing).items() if not key.startswith("_")}
        assert [key for key, each in members.items() if callable(each) and not each.__doc__] == []
