"""Whole runs whose evaluations are batch jobs: stopped, killed, resumed and copied."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from helpers import FIXTURES, MFRAY, cli, cli_json, exported, lines_in, until, write
from queue_kit import MODEL, STUDY, mock_site, paid, write_study

import mfray
from mfray.report.live_page import LivePage
from mfray.storage.folder import RunFolder

pytestmark = pytest.mark.processes
SERIAL = ("--backend", "serial", "--quiet")
RUN = ("run", "study.toml", "--out", "run", *SERIAL)


@pytest.fixture
def site(monkeypatch):
    write_study()
    with mock_site(monkeypatch) as made:
        yield made


@pytest.fixture
def launch():
    started = []

    def start(*words):
        started.append(subprocess.Popen([*MFRAY, *words], stdout=subprocess.DEVNULL))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


def statuses(run="run"):
    return Counter(row["status"] for row in exported(run))


def jobs(run="run"):
    return [
        (job["evaluation"], job["id"], job["state"]) for job in cli_json("status", run)[1]["jobs"]
    ]


def detached(site, count, *words):
    """A launch in this process, which a request to detach meets once so many jobs wait."""
    site.set(holds=True)

    def detach_when_due(self, result):
        if site.under_way >= count:
            RunFolder("run").ask_to_stop("detach")
        return False

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mfray.cli.progress.Progress.show", detach_when_due)
        assert cli(*words)[0] == 130
    site.set(holds=False)


def run_held(site):
    for number, state in enumerate(site.states):
        if state == "waiting":
            site.start(number)
    until(lambda: not site.under_way)


def test_jobs_outlive_every_way_of_leaving_and_stop_cancels_them(site, launch):
    site.set(holds=True)
    process = launch(*RUN)
    until(lambda: site.under_way == 3)
    waiting = [(1, "100", "waiting"), (2, "101", "waiting"), (3, "102", "waiting")]
    until(lambda: jobs() == waiting)
    page = LivePage(RunFolder("run")).html()
    assert "Batch jobs" in page and "102" in page and "waiting" in page
    assert "Its jobs go on" in cli("stop", "run", "--detach")[1] and process.wait() == 130
    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGKILL):
        looks, process = site["calls"].count("look"), launch("resume", "run", *SERIAL)
        until(lambda looks=looks: site["calls"].count("look") > looks + 1)
        process.send_signal(number)
        process.wait()
        assert jobs() == waiting and site.states == ["waiting"] * 3
    assert "These jobs go on" in cli("status", "run")[1] and not statuses()
    assert cli("report", "run")[0] == 0
    assert "It is job 101 of queue big: waiting." in cli("show", "run", 2)[1]

    write("gate", "")
    site.start(1)
    until(lambda: lines_in("began"))
    assert [state for *_, state in jobs()] == ["waiting", "running", "waiting"]
    assert "Jobs cancelled: 3" in cli("stop", "run")[1]
    until(lambda: not site.under_way)  # the running one may end itself before it is removed
    assert site.states[::2] == ["cancelled"] * 2
    assert [state for *_, state in jobs()] == ["cancelled"] * 3 and not paid()

    process = launch("resume", "run", *SERIAL)
    until(lambda: site.under_way == 3)
    assert cli("stop", "run")[0] == 0 and process.wait() == 130
    assert site.states[3:] == ["cancelled"] * 3 and statuses() == {"cancelled": 6}
    assert not Path("run/jobs").exists() and cli("stop", "run")[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_kill_inside_a_submission(site, launch, when):
    site.set(kill=when)
    latency = "queues.big.latency=" + ("0.5" if when == "before" else "60")
    assert launch(*RUN, "--set", "method.samples=1", "--set", latency).wait() == -signal.SIGKILL
    assert cli("resume", "run", *SERIAL)[0] == 0
    assert statuses() == {"ok": 1} and len(site["jobs"]) == 1 and list(paid().values()) == [1]


def test_stop_finds_a_job_whose_id_a_kill_has_lost(site, launch):
    site.set(kill="after", holds=True)
    assert launch(*RUN).wait() == -signal.SIGKILL
    site.set(down=["cancel"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mfray.queues.book._SECONDS_TO_CANCEL", 1.0)
        code, answer = cli_json("stop", "run")
    assert code == 3 and "may still be in the queue" in answer["message"]
    site.set(down=[])
    assert cli("stop", "run")[0] == 0 and site.states == ["cancelled"]


def dying_at_write(count, *words):
    """The exit code of a command that ends, as if killed, when it makes its nth record."""
    if process := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
    writes, rename = itertools.count(1), os.replace

    def replace(source, target):
        is_due = "jobs" in Path(target).parts and next(writes) == (count + 1) // 2
        if is_due and count % 2:
            os._exit(9)
        rename(source, target)
        if is_due:
            os._exit(9)

    os.replace = replace
    try:
        os._exit(cli(*words)[0])
    finally:
        os._exit(1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_before_and_after_each_write_loses_and_repeats_nothing(site):
    words = (*RUN, "--set", "method.samples=6", "--set", "queues.big.max_jobs=2")
    words += ("--set", "queues.big.latency=1")
    for count in itertools.count(1):
        if (code := dying_at_write(count, *words)) != 9:
            break
        words = ("resume", "run", *SERIAL)
    assert code == 0 and count > 10 and statuses() == {"ok": 6}
    assert list(paid().values()) == [1] * 6 and len(site["jobs"]) == 6 and site["most"] <= 2
    assert not Path("run/jobs").exists()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "mads", "nomad", "trust-region"])
def test_each_method_takes_up_its_jobs(site, method):
    search = f'method = "{method}"\nbudget.evaluations = 3'
    write_study(STUDY.replace('method = { name = "sweep", samples = 3 }', search))
    detached(site, 1, *RUN)
    earlier = len(site["jobs"])
    run_held(site)
    assert cli("resume", "run", *SERIAL)[0] == 0
    rows = exported("run")
    assert all(row["status"] == "ok" for row in rows if int(row["evaluation"]) <= earlier)
    assert set(paid().values()) == {1} and len(rows) == 3


def test_the_repeat_that_looks_for_noise_is_taken_up_too(site):
    write_study(STUDY.replace("noisy = false", "").replace("samples = 3", "samples = 1"))
    site.set(holds=True)

    def run_the_first(self, result):
        if site.states == ["waiting"]:
            site.run(0)
        if len(site.states) == 2:
            RunFolder("run").ask_to_stop("detach")
        return False

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mfray.cli.progress.Progress.show", run_the_first)
        cli(*RUN)
    run_held(site)
    site.set(holds=False)
    code, result = cli_json("resume", "run", *SERIAL)
    assert code == 0 and "noisy" not in str(result["outlook"])
    assert len(site["jobs"]) == 2 and statuses() == {"ok": 2}


def test_an_edit_of_the_setup_cancels_the_jobs_that_came_before_it(site):
    write("modules.sh", "VERSION=1")
    detached(site, 1, *RUN, "--set", "method.samples=1", "--set", "queues.big.setup=modules.sh")
    write("modules.sh", "VERSION=2")
    code, result = cli_json("resume", "run", *SERIAL)
    assert code == 0 and "changed after evaluation 1 (modules.sh)" in result["notes"][0]
    assert site.states[0] == "cancelled" and statuses() == {"cancelled": 1, "ok": 1}


def test_a_job_that_ran_on_an_edit_which_has_been_undone_runs_again(site):
    detached(site, 2, *RUN, "--set", "method.samples=2")
    site.run(0)
    write("model.sh", MODEL.replace("- 0.3", "- 100"))
    site.run(1)
    write("model.sh", MODEL)
    assert cli("resume", "run", *SERIAL)[0] == 0
    rows = exported("run")
    assert [row["status"] for row in rows] == ["ok", "lost", "ok"]
    assert all(float(row["y.f"]) < 1 for row in rows[::2])


def study_with_a_table(path):
    """Its script names a file that holds the best x."""
    write(path, "0.3")
    write("study/model.sh", MODEL.replace("0.3", f"$(cat {path.absolute()})")).chmod(0o755)
    return "run", write("study/study.toml", STUDY), "--out", "run", *SERIAL


@pytest.mark.parametrize("path", [Path("study/best.txt"), Path("library/best.txt")], ids=str)
def test_so_does_one_on_a_file_that_is_only_named_or_lies_outside_the_study(site, path):
    detached(site, 1, *study_with_a_table(path), "--set", "method.samples=1")
    write(path, "100")
    site.run(0)
    write(path, "0.3")
    assert cli("resume", "run", *SERIAL)[0] == 0
    lost, again = exported("run")
    assert lost["status"] == "lost" and float(again["y.f"]) < 1


def test_what_a_job_writes_beside_the_study_before_a_detach_is_no_edit(site):
    write("model.sh", MODEL + "echo done >> tally.txt\n")
    write("tally.txt", "")
    site.set(holds=True)

    def detach_once_it_has_written(self, result):
        if site.under_way:
            write("tally.txt", "begun\n")
            RunFolder("run").ask_to_stop("detach")
        return False

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mfray.cli.progress.Progress.show", detach_once_it_has_written)
        cli(*RUN, "--set", "method.samples=1")
    site.run(0)
    site.set(holds=False)
    assert cli_json("resume", "run", *SERIAL)[1]["notes"] == [] and statuses() == {"ok": 1}


def test_a_job_that_ran_on_an_edit_which_stays_is_collected(site):
    detached(site, 1, *RUN, "--set", "method.samples=1")
    write("model.sh", MODEL + "# a remark\n")
    site.run(0)
    assert cli("resume", "run", *SERIAL)[0] == 0 and "lost" not in statuses()


def test_a_job_answers_at_the_places_that_were_measured_when_it_began(site):
    write("model.py", "def f(x, at):\n    return {'v': [x['x'] * t for t in at['v']]}")
    study = STUDY.replace('command = ["model.sh", "{here}", "{x}"]', 'function = "model.py:f"')
    study = study.replace(
        'objective.minimize = "f"', "fit.v = { values = [0, 0, 0], at = [1, 2, 3] }"
    )
    write_study(study.replace('["f"]', '["v"]').replace("at = ", "sigma = 1, at = "))
    detached(site, 1, *RUN, "--set", "method.samples=1")
    run_held(site)
    fewer = "fit.v={ values = [0, 0], sigma = 1, at = [2, 3] }"
    result = cli_json("resume", "run", "--set", fewer, *SERIAL)[1]
    x, (row,) = result["x"]["x"], exported("run")
    assert result["outputs"]["v"] == [2 * x, 3 * x] == [float(row[f"y.v[{i}]"]) for i in (0, 1)]
    assert result["objective"] == pytest.approx(13 * x**2)


def test_a_copy_leaves_the_jobs_of_its_original_alone(site):
    detached(site, 2, *RUN, "--set", "method.samples=2")
    code, answer = cli_json("resume", "run", "--out", "other", *SERIAL)
    assert code == 2 and "batch jobs under way" in answer["message"]
    site.run(0)
    shutil.copytree("run", "copy")
    assert cli("resume", "copy", *SERIAL)[0] == 0 and statuses("copy") == {"ok": 2, "lost": 1}
    assert site.states[:2] == ["exited", "waiting"]
    Path("run").rename("moved")
    assert cli("resume", "moved", *SERIAL)[0] == 0 and statuses("moved") == {"ok": 2, "lost": 1}
    assert site.states[1] == "cancelled"


def test_a_stored_run_has_its_job_collected(site):
    shutil.copytree(FIXTURES / "format-3/queued", "old")
    assert jobs("old/run") == [(2, "101", "ended")]
    assert cli("export", "old/run")[1] == Path("old/export.csv").read_text()
    assert cli("resume", "old/run", *SERIAL)[0] == 0
    assert statuses("old/run") == {"ok": 2} and not site["jobs"]


def test_a_refusal_stops_the_run_and_check_finds_it_first(site):
    site.set(refusal="sbatch: error: invalid account: nobody")
    said = "Slurm has refused a job for queue big: sbatch: error: invalid account: nobody"
    code, answer = cli_json("check", "study.toml", *SERIAL)
    assert (code, answer["message"], site["calls"]) == (3, said, ["submit"])
    code, answer = cli_json(*RUN)
    assert (code, answer["message"], answer["evaluations"]) == (3, said, 0)
    site.set(refusal=None)
    assert cli("resume", "run", "--set", "queues.big.options=['-Ame']", *SERIAL)[0] == 0
    assert all("-Ame" in job["words"] for job in site["jobs"]) and len(paid()) == 3
    assert not list(Path().glob(".mfray-check*"))


def test_check_says_at_once_why_its_job_waits(site):
    site.set(holds=True, reason="PartitionTimeLimit")
    with Path("errors").open("w") as errors:
        process = subprocess.Popen([*MFRAY, "check", "study.toml", *SERIAL], stderr=errors)
    try:
        until(lambda: "Queue big has a job that may never start" in Path("errors").read_text())
    finally:
        process.send_signal(signal.SIGINT)
        process.wait()
    assert site.states == ["cancelled"]


def test_a_chain_with_cases_goes_through_jobs_and_users_values_stay_text(site):
    nasty = "a'b\"c $(touch hacked) `touch hacked`; touch hacked\n#SBATCH --wait é"
    here = Path("it's $(touch hacked) a;folder").absolute()
    write(here / "set up;'.sh", "export FROM=setup")
    write(here / "deck.tmpl", "{x}")
    mesh = "import shutil, sys; shutil.copy('deck.tmpl', 'mesh.txt')"
    solve = """
        import os, sys
        assert sys.argv[1] == os.environ["WORD"] == sys.argv[2] and os.environ["FROM"] == "setup"
        open("out.txt", "w").write(f"stress = {float(open('mesh.txt').read()) * int(sys.argv[3])}")
        open("word.txt", "w").write(sys.argv[1])
    """
    write(here / "solve.py", solve)
    queued = {"resources": {"queue": nasty}, "noisy": False}
    problem = mfray.Problem(
        variables={"x": mfray.Real(1, 2), "word": mfray.Choice([nasty])},
        minimize="stress",
        simulators={
            "mesh": mfray.Simulator(
                [sys.executable, "-c", mesh], templates=["deck.tmpl"], **queued
            ),
            "solve": mfray.Simulator(
                [sys.executable, "solve.py", "{word}", nasty, "{load}"],
                needs=["mesh"],
                cases={"light": {"load": 1}, "heavy": {"load": 3}},
                env={"WORD": "{word}"},
                read={"stress": {"file": "out.txt", "pattern": "stress = (.*)"}},
                **queued,
            ),
        },
        queues={
            nasty: mfray.Queue(scheduler="slurm", setup="set up;'.sh", poll=0.2, options=[nasty])
        },
    )
    study = mfray.Study(problem=problem, method=mfray.Sweep(samples=1), here=here)
    result = mfray.optimize(study, backend="serial", out=here / "$(touch hacked) 'run")
    assert result.objective == pytest.approx(3 * result.x["x"]) and len(site["jobs"]) == 3
    assert [path.read_text() for path in Path(result.run).glob("*/*/word.txt")] == [nasty] * 2
    assert all(nasty in job["words"] and nasty not in job["script"] for job in site["jobs"])
    assert not [*Path().rglob("hacked"), *Path("/").glob("hacked")]


def test_a_function_runs_in_a_job_and_no_secret_is_written_down(site, monkeypatch):
    write("model.py", "import os\ndef f(x):\n    return len(os.environ['LICENCE_KEY'])")
    write_study(STUDY.replace('command = ["model.sh", "{here}", "{x}"]', 'function = "model.py:f"'))
    monkeypatch.setenv("LICENCE_KEY", "s3cr3t")
    detached(site, 1, *RUN, "--set", "method.samples=1")
    assert not any(b"s3cr3t" in f.read_bytes() for f in Path("run").rglob("*") if f.is_file())
    run_held(site)
    assert cli_json("resume", "run", *SERIAL)[1]["objective"] == 6


@pytest.mark.slow
@pytest.mark.ray
def test_coarse_on_ray_and_fine_in_the_queue(site, shared_ray):
    text = STUDY.replace('"{x}"]', '"{x}", "{fidelity}"]\nfidelities = ["coarse", "fine"]')
    write_study(text.replace('{ queue = "big" }', '[{}, { cpus = 64, queue = "big" }]'))
    code, report = cli_json("check", "study.toml", "--quiet")
    assert code == 0 and [call["status"] for call in report["simulators"]["model"]] == ["ok"] * 2
    assert len(site["jobs"]) == 1 and "--cpus-per-task=64" in site["jobs"][0]["words"]
    fine = report["simulators"]["model"][1]
    assert fine["cost"] == pytest.approx(64 * fine["seconds"])


def test_the_line_that_repeats_a_job_sources_its_setup(site):
    write("modules.sh", "export ANSWER=$(cat answer)")
    write("answer", "42")
    study = STUDY.replace('["model.sh", "{here}", "{x}"]', '["printenv", "ANSWER"]')
    write_study(study.replace("samples = 3", "samples = 1") + 'setup = "modules.sh"')
    assert cli_json(*RUN)[1]["objective"] == 42
    line = cli_json("show", "run", 1)[1]["repeat"]
    environment = os.environ | {"TMPDIR": os.getcwd()}
    assert subprocess.check_output(["sh", "-c", line], env=environment) == b"42\n"
