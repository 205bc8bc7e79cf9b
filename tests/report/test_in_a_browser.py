"""The live page and the report's front, as a reader meets them in Chromium."""

import contextlib
import csv
import io
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest
from helpers import MFRAY, cli, cli_json, optimize, problem_of, until, write

import mfray

# It fails, in colour, while the file `broken` is there, and waits while `hold` is.
MODEL = r"""
here=$1 x=$2
if [ -e "$here/broken" ]; then
    printf '\033[1;31m<img src=x> mesh is tangled\033[0m\n'
    exit 1
fi
while [ -e "$here/hold" ]; do sleep 0.1; done
[ -e "$here/slow" ] && sleep 0.5
echo "$x $x"
"""
STUDY = """
seed = 1
variables.x = { bounds = [0, 1], start = 0.9 }
objective.minimize = "f"
constraints.width.min = 0.1
method = { name = "sweep", samples = 2000 }
max_initial_failures = 100
[simulators.model]
command = ["sh", "m.sh", "{here}", "{x}"]
outputs = ["f", "width"]
noisy = false
"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on PATH")
    flags = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    with playwright.sync_playwright() as driver:
        context = driver.chromium.launch_persistent_context(
            tmp_path_factory.mktemp("profile"),
            executable_path=program,
            args=flags,
            chromium_sandbox=os.geteuid() != 0,
        )
        context.set_default_timeout(120_000)
        yield context
        context.close()


@contextlib.contextmanager
def started(*words):
    with subprocess.Popen(
        [*MFRAY, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def shoot(page, name):
    """For a look by eye: MFRAY_SCREENSHOTS names a folder."""
    if folder := os.environ.get("MFRAY_SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"), full_page=True)


def section(page, title):
    return page.locator("section").filter(has=page.get_by_role("heading", name=title))


def evaluations_on(page):
    return int(page.locator("dt:text-is('evaluations') + dd").inner_text())


def after_more_evaluations(page):
    before = evaluations_on(page)
    until(lambda: page.wait_for_timeout(200) or evaluations_on(page) > before + 3)


@pytest.mark.slow
@pytest.mark.ray
def test_a_reader_follows_a_resumed_run_on_three_workers(browser):
    write("m.sh", MODEL)
    write("broken", "")
    first = ["--out", "run", "--backend", "serial", "--set", "budget.evaluations=12"]
    assert cli_json("run", write("s.toml", STUDY), *first)[1]["failed"] == 12
    os.rename("broken", "slow")
    write("hold", "")
    more = ["--workers", "3", "--set", "budget.evaluations=2000"]
    with started("resume", "run", *more) as run, started("report", "run", "--serve") as server:
        address, port = re.search(rb"http://127.0.0.1:(\d+)/", server.stderr.readline()).group(0, 1)
        listening = psutil.Process(server.pid).net_connections()
        assert [each.laddr for each in listening] == [("127.0.0.1", int(port))]
        page, errors = browser.new_page(), []
        page.on("pageerror", errors.append)
        page.goto(address.decode())
        page.set_viewport_size({"width": 500, "height": 700})

        workers = section(page, "What the workers run").locator("tbody tr")
        workers.nth(2).wait_for()
        assert page.locator("h1 .tag").inner_text() == "running"
        failures = section(page, "Failures")
        assert "12 evaluations failed. These are the latest 10." in failures.inner_text()
        os.remove("hold")
        chart = page.get_by_alt_text("The best objective against cost")
        chart.wait_for()
        assert "margin" in section(page, "The best design").inner_text()

        # What a reader does, and then several refreshes that bring changes.
        failures.locator("summary").first.click()
        log = failures.locator("pre").first
        assert log.inner_text().strip() == "<img src=x> mesh is tangled"
        page.keyboard.press("Tab")
        chart.evaluate("each => each.parentNode.scrollLeft = 90")
        log.evaluate("each => getSelection().selectAllChildren(each)")
        page.evaluate("() => { window.link = document.querySelector('header a') }")
        state = """() => [
            getSelection().toString().trim(), document.activeElement.textContent,
            document.querySelector("img").parentNode.scrollLeft, link.isConnected,
            document.querySelectorAll("details[open]").length,
        ]"""
        before = page.evaluate(state)
        assert before[0].endswith("tangled") and before[1].startswith("Evaluation 11:")
        after_more_evaluations(page)
        assert page.evaluate(state) == before and before[2:] == [90, True, 1]
        page.set_viewport_size({"width": 1000, "height": 700})
        shoot(page, "live")

        # The page goes on while the whole report is held up.
        page.evaluate("() => { window.whole = fetch('/report').then(each => each.text()) }")
        (builder,) = until(psutil.Process(server.pid).children)
        builder.suspend()
        try:
            after_more_evaluations(page)
        finally:
            builder.resume()
        write("hold", "")
        whole = page.evaluate("() => whole")
        assert "The study" in whole and "\x1b" not in whole and "[1;31m" not in whole

        # A tunnel that hangs, and comes back.
        banner = page.get_by_role("alert")
        server.send_signal(signal.SIGSTOP)
        banner.wait_for()
        assert re.match(r"Contact is lost. The last answer came at .*\d:\d\d", banner.inner_text())
        assert page.locator("h1 .tag").inner_text() == "contact lost"
        assert "going on" not in page.inner_text("body")
        shoot(page, "lost")
        server.send_signal(signal.SIGCONT)
        page.get_by_text("The run is going on.").wait_for()
        assert not banner.is_visible()

        cli("stop", "run")
        run.communicate(timeout=120)
        page.locator("h1 .tag", has_text="verified").wait_for()
        assert chart.is_visible() and failures.locator("details").count() == 10
        server.kill()
        banner.wait_for()
        assert page.locator("h1 .tag").inner_text() == "verified" and not errors
        page.close()


@pytest.mark.processes
@pytest.mark.parametrize("objectives", [["f", "g"], ["f", "g", "h"]])
def test_a_picked_design_stays_marked_and_is_in_the_export(browser, objectives):
    variables = {"<i>x": mfray.Real(0, 1)}
    problem = problem_of(
        lambda x: (x["<i>x"], 1 - x["<i>x"] ** 0.5, x["<i>x"] ** 2),
        ["f", "g", "h"],
        variables,
        noisy=False,
    )
    result = optimize(problem.replace(minimize=objectives), None, method=mfray.Sweep(samples=6))
    page = browser.new_page()
    page.goto(result.report().absolute().as_uri())
    assert page.locator(".picked:visible").count() == 0
    for number in (result.front_points[1], result.front_points[4]):
        page.locator(f"a[href='#design-{number}']").press("Enter")
        page.get_by_role("heading", name="The answer").click()  # which takes the focus away
        assert page.locator(".picked:visible").get_attribute("id") == f"picked-{number}"
        shown = page.locator(".design:visible").inner_text()
        rows = csv.DictReader(io.StringIO(cli("export", result.run, "--front")[1]))
        (row,) = (each for each in rows if each["point"] == str(number))
        assert shown.startswith(f"Point {number}:")
        assert f"<i>x\t{float(row['x.<i>x']):.10g}" in shown
    shoot(page, f"front-{len(objectives)}")
    page.close()
