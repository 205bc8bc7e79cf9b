"""The pages say what is so: of limits, of fronts, of failures and of the workers."""

import html
import json
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import optimize, problem_of

import mfray
from mfray.problem.constraints import Constraint
from mfray.report.curves import _name_of_places
from mfray.report.live_page import LivePage
from mfray.results.answer import constraint_entries
from mfray.results.printing import limited, without_codes
from mfray.solver.onlookers import Onlookers
from mfray.storage.folder import RunFolder

BUDGET = {"evaluations": 99}


def words_in(source):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", source.partition("<body>")[2])).split())


def told(problem, answers):
    optimizer = mfray.Optimizer(problem, BUDGET, out="run", seed=1)
    for x, outputs in answers:
        optimizer.add({"x": x, "y": 0.5}, outputs)
    return optimizer


def live_page():
    return LivePage(RunFolder("run")).html()


def test_violated_constraints_come_first_by_how_far_they_are_violated():
    limits = {f"g{at}": {"max": 1} for at in range(27)}
    limits |= {"hair": {"min": 40, "max": 150}, "large": {"max": 1e6}, "worst": {"min": 2}}
    values = dict.fromkeys(limits, 1.0) | {"hair": 150 + 1e-9, "large": 1.1e6, "worst": 1.0}
    problem = problem_of(lambda x: 0, ["f", *limits], constraints=limits)
    result = told(problem, [(0.5, values | {"f": 1})]).result()
    for source in (result.report().read_text(), live_page()):
        unfolded = source.partition("<details")[0]
        rows = re.findall(r"<tr>\s*<td>(\w+)\s*</td>(?:(?!</tr>).)*>violated<", unfolded, re.S)
        assert rows == ["worst", "large", "hair"]
        assert "hair 150.000000001 40 to 150 -1e-09 violated" in words_in(unfolded)
        assert "hair (150.000000001, wanted 40 to 150)" in words_in(source)
    assert "The least infeasible design" in source and "The best design" not in source
    assert re.search(r"hair +150.000000001", str(result))


@pytest.mark.parametrize("limit", [150, 149.9999999, 1 / 3, -2.5e-7, 7e12, 0])
@pytest.mark.parametrize("excess", [1e-3, 1e-9, 1e-13])
def test_no_violation_is_rounded_away(limit, excess):
    problem = problem_of(lambda x: 0, constraints={"f": Constraint(max=limit)})
    entry = constraint_entries(problem, {"f": limit + excess * (abs(limit) or 1)})["f"]
    assert float(limited(entry)) > float(entry["limit"].removeprefix("<= "))


def test_the_live_page_has_a_whole_front_with_its_count_and_numbers():
    problem = problem_of(lambda x: 0, ["f", "g"]).replace(minimize=["f", "g"])
    optimizer = mfray.Optimizer(problem, BUDGET, seed=1)
    for x in np.linspace(0, 1, 54):
        optimizer.add({"x": x, "y": 0.5}, {"f": x, "g": 1 - x})
    with optimizer.result().records() as folder:
        source = LivePage(folder).html()
    assert "The front has 54 designs." in source and "<details" not in source
    assert re.findall(r"<tr>\s*<td>(\d+)\s*</td>", source) == [str(at + 1) for at in range(54)]


def test_an_ended_run_keeps_its_curve_and_counts_its_failures():
    failures = [(at / 20, None) for at in range(12)]
    optimizer = told(problem_of(lambda x: 0), [(0.9, 2.0), *failures])
    page = LivePage(RunFolder("run"))
    assert "12 evaluations failed. These are the latest 10." in (source := page.html())
    assert re.findall(r"<summary>Evaluation (\d+)", source) == [*map(str, range(13, 3, -1))]
    assert "The best objective against cost" in source
    (trial,) = optimizer.ask()
    assert f"The trials that are out evaluation simulator point for {trial.id} " in words_in(
        page.html()
    )


@pytest.mark.processes
def test_the_workers_are_shown_with_their_next_evaluation_however_short_each_is(monkeypatch):
    seen, write = [], Onlookers.write

    def watched(self):
        write(self)
        if (path := Path("run/live.json")).exists():
            seen.append(json.loads(path.read_text())["running"])

    monkeypatch.setattr("mfray.solver.loop._SAVE_SECONDS", 0)
    monkeypatch.setattr("mfray.solver.loop._REPORT_SECONDS", 0)
    monkeypatch.setattr(Onlookers, "write", watched)
    optimize(
        problem_of(lambda x: x["x"], noisy=False), None, method=mfray.Sweep(samples=6), out="run"
    )
    assert {each[0][0] for each in seen if each} == {1, 2, 3, 4, 5, 6}


def test_codes_for_a_terminal_leave_only_their_text():
    log = "\x1b[1;31merror\x1b[0m\x1b[K\r\n\x1b]8;;file:a\x1b\\deck\x1b]8;;\x07\t1%\r2%\x08"
    assert without_codes(log) == "error\ndeck\t1%\n2%"


def test_the_axis_of_a_fit_is_named_after_its_places():
    Path("m.csv").write_text("Time (ms),v\n1,2\n2,3\n")
    table = {"file": str(Path("m.csv").absolute()), "column": "v", "at": "Time (ms)"}
    names = [
        _name_of_places(mfray.Measurements(**keys))
        for keys in (table, table | {"at_scale": 1e-3}, {"values": [1, 2], "at": [3, 4]})
    ]
    assert names == ["Time (ms)", "Time (ms), times 0.001", "where it was measured"]
