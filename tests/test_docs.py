"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, cli, write

import mfray

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```', re.S | re.M)


def blocks(page, language):
    return [text for kind, _, text in FENCE.findall((ROOT / page).read_text()) if kind == language]


@pytest.mark.slow
@pytest.mark.processes
def test_the_tutorial():
    for language, title, text in FENCE.findall((ROOT / "docs/tutorial.md").read_text()):
        if title:
            write(title, text)
        for line in text.splitlines() if language == "sh" else ():
            words = shlex.split(line)[1:]
            serial = ["--backend", "serial"] * (words[0] in ("check", "run", "resume"))
            assert cli(*words, *serial)[0] == 0, line
    first, second = mfray.open_run("sink"), mfray.open_run("cooler")
    assert first.interrupted and first.objective < first.history[0]["y.mass"] / 2
    assert second.outputs["temperature"] <= 40
    assert Path("sink/report.html").exists()


@pytest.mark.parametrize("page", ["README.md", "docs/study-file.md"])
def test_a_whole_study_loads(page):
    write("solver", "").chmod(0o755)
    write("fe.py", "")
    write("model.py", "def vibration(x): ...")
    study = mfray.load_study(write("study.toml", blocks(page, "toml")[0]))
    assert study.problem.objective == "mass"


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize(
    "page",
    ["docs/command-line.md", "docs/calibration.md", "docs/migrating.md", "docs/ask-and-tell.md"],
)
def test_a_python_example_runs(page, shared_ray):
    script = write("example.py", "\n".join(blocks(page, "python")))
    assert runpy.run_path(str(script), run_name="__main__")["result"].success


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.+?\]\((docs/.+?)\) \|", (ROOT / "README.md").read_text(), re.M)
    assert sorted(ROOT / path for path in listed) == sorted(ROOT.glob("docs/*.md"))


def test_every_command_is_in_the_reference():
    commands = re.findall(r"^    (\w+) ", cli()[1], re.M)
    table = (ROOT / "docs/command-line.md").read_text()
    assert commands and [name for name in commands if f"`{name} " not in table] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = FENCE.sub("", page.read_text())
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
