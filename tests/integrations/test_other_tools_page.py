"""The examples of docs/other-tools.md that need no Ray."""

import re
import runpy

import pytest
from helpers import ROOT, write

EXAMPLES = re.findall(
    r"^```python\n(.*?)^```", (ROOT / "docs/other-tools.md").read_text(), re.S | re.M
)


@pytest.mark.slow
@pytest.mark.parametrize("package", ["optuna", "gest_api", "openmdao"])
def test_an_example_prints_what_its_comment_says(package, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("OPENMDAO_REPORTS", "0")
    monkeypatch.setenv("OPENMDAO_WORKDIR", str(tmp_path))
    pytest.importorskip(package)
    (example,) = (each for each in EXAMPLES if f" {package}" in each)
    runpy.run_path(str(write("example.py", example)))
    promised = example.rpartition("# ")[2].strip("]\n")
    assert capsys.readouterr().out.splitlines()[-1].startswith(promised)
