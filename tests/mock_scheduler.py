"""The commands of Slurm, Grid Engine, PBS and LSF, as their manuals describe them.

    python mock_scheduler.py SITE KIND PROGRAM ARGUMENTS...

The folder SITE has a file for each job, the faults in force, and a line for each call.
"""

import fcntl
import json
import os
import signal
import sys

UNDER_WAY = ("waiting", "running", "suspended")
VERBS = {
    **dict.fromkeys(["sbatch", "qsub", "bsub"], "submit"),
    **dict.fromkeys(["squeue", "qstat", "bjobs"], "look"),
    **dict.fromkeys(["sacct", "qacct"], "accounts"),
    **dict.fromkeys(["scancel", "qdel", "bkill"], "cancel"),
    "scontrol": "hosts",
}
ID_VARIABLES = {"slurm": "SLURM_JOB_ID", "sge": "JOB_ID", "pbs": "PBS_JOBID", "lsf": "LSB_JOBID"}
RECEIPTS = {
    "slurm": "{}",
    "sge": "{}",
    "pbs": "{}",
    "lsf": "Job <{}> is submitted to default queue <normal>.",
}
QUOTAS = {
    "slurm": "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission "
    "failed: Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)",
    "sge": "Unable to run job: job rejected: only 1 jobs are allowed per user",
    "pbs": "qsub: would exceed queue generic's per-user limit",
    "lsf": "User <me>: Pending job threshold reached. Job not submitted.",
}
# By state: Slurm's, Grid Engine's (letters, or "failed" in its accounts), PBS's and LSF's.
WORDS = {
    "waiting": ("PENDING", "qw", "Q", "PEND"),
    "running": ("RUNNING", "r", "R", "RUN"),
    "suspended": ("SUSPENDED", "S", "S", "SSUSP"),
    "exited": ("COMPLETED", "0", None, "DONE"),
    "timeout": (
        "TIMEOUT",
        "37 : qmaster enforced h_rt, h_cpu, or h_vmem limit",
        -29,
        "TERM_RUNLIMIT",
    ),
    "memory": ("OUT_OF_MEMORY", "100 : assumedly after job", -27, "TERM_MEMLIMIT"),
    "preempted": ("PREEMPTED", "100 : assumedly after job", 271, "TERM_PREEMPT"),
    "node": ("NODE_FAIL", "19 : before writing exit_status", -14, "TERM_ZOMBIE"),
    "cancelled": ("CANCELLED", "100 : assumedly after job", 271, "TERM_OWNER"),
}


class Site:
    def __init__(self, path, kind):
        self.path, self.kind = str(path), kind

    def __enter__(self):
        self._lock = open(f"{self.path}/lock", "w")
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        with open(f"{self.path}/state.json") as file:
            self.state = json.load(file)
        return self.state

    def __exit__(self, *_):
        with open(f"{self.path}/state.draft", "w") as file:  # mfray may kill a look
            json.dump(self.state, file)
        os.replace(file.name, f"{self.path}/state.json")
        self._lock.close()

    def run(self, number):
        """Run a job's script to its end."""
        with self as state:
            job = state["jobs"][number]
            if job["state"] != "waiting":
                return
            environment = job["environment"] | {ID_VARIABLES[self.kind]: job["id"]}
            environment |= self._nodes(state["faults"].get("nodes", {}))
            script = job["script"]
            if unseen := state["faults"].get("unseen"):
                script = script.replace(unseen, "/nowhere")
            words = ["bash", "-c", script]
            job["pid"] = os.posix_spawn("/bin/bash", words, environment, setsid=True)
            job["state"] = "running"
        code = os.waitstatus_to_exitcode(os.waitpid(job["pid"], 0)[1])
        with self as state:
            job = state["jobs"][number]
            job.update(pid=None, state=job.get("fate", "exited"), code=code % 256)

    def _nodes(self, nodes):
        files = {
            "PE_HOSTFILE": [f"{name} {slots} all.q UNDEFINED" for name, slots in nodes.items()]
        }
        files["PBS_NODEFILE"] = [name for name, slots in nodes.items() for _ in range(slots)]
        for name, lines in files.items():
            with open(f"{self.path}/{name}", "w") as file:
                file.write("\n".join(lines) + "\n")
        pairs = " ".join(f"{name} {slots}" for name, slots in nodes.items())
        listed = {"SLURM_JOB_NODELIST": ",".join(nodes), "LSB_MCPU_HOSTS": pairs}
        return listed | {name: f"{self.path}/{name}" for name in files}


def end(job, fate):
    """As a scheduler does, it signals all processes of a job, and the newest first."""
    if job.get("pid"):
        job["fate"] = fate
        signal_all(job["pid"], signal.SIGTERM)
    elif job["state"] in UNDER_WAY:
        job["state"] = fate


def signal_all(pid, number):
    try:
        with open(f"/proc/{pid}/task/{pid}/children") as file:
            for child in file.read().split():
                signal_all(int(child), number)
        os.kill(pid, number)
    except (FileNotFoundError, ProcessLookupError):
        pass


def submit(site, state, words):
    faults, jobs = state["faults"], state["jobs"]
    if faults.get("refusal"):
        return 1, faults["refusal"]
    if "--test-only" in words or "-w" in words:
        return 0, ""
    if sum(job["state"] in UNDER_WAY for job in jobs) >= faults.get("quota", 10**6):
        return 1, faults.get("quota_words") or QUOTAS[site.kind]
    if (kill := faults.pop("kill", None)) == "before":
        os.kill(os.getppid(), signal.SIGKILL)
        return 1, ""
    with open(0 if site.kind == "lsf" else words[-1]) as file:
        script = file.read()
    name = next(word for word in words if word.startswith(("mfray-", "--job-name=")))
    job = {"id": f"{len(jobs) + 100}" + ".server" * (site.kind == "pbs"), "words": words}
    job |= {"name": name.removeprefix("--job-name="), "state": "waiting", "script": script}
    job["reason"] = faults.get("reason", "Priority")
    jobs.append(job | {"environment": dict(os.environ)})
    state["most"] = max(state["most"], sum(job["state"] in UNDER_WAY for job in jobs))
    if not faults.get("holds"):
        quiet = [(os.POSIX_SPAWN_OPEN, n, os.devnull, os.O_RDWR, 0) for n in range(3)]
        command = [sys.executable, "-SI", __file__, site.path, site.kind, "run", str(len(jobs) - 1)]
        os.posix_spawn(sys.executable, command, os.environ, file_actions=quiet, setsid=True)
    if kill == "after":
        os.kill(os.getppid(), signal.SIGKILL)
        return 1, ""
    if faults.pop("times_out", None):
        return (
            1,
            "sbatch: error: Batch job submission failed: Socket timed out on send/recv operation",
        )
    return 0, RECEIPTS[site.kind].format(job["id"])


def look(site, state, words):
    if site.kind == "pbs" and "-x" in words:
        return accounts(site, state, words)
    jobs = [job for job in state["jobs"] if not state["faults"].get("unlisted")]
    if site.kind in ("sge", "pbs") or state["faults"].get("forgets"):
        jobs = [job for job in jobs if job["state"] in UNDER_WAY]
    if site.kind == "sge":
        entry = "<job_list><JB_job_number>{id}</JB_job_number><JB_name>{name}</JB_name><state>{0}"
        rows = (entry.format(WORDS[job["state"]][1], **job) + "</state></job_list>" for job in jobs)
        return (
            0,
            f"<?xml version='1.0'?><job_info><queue_info>{''.join(rows)}</queue_info></job_info>",
        )
    if site.kind == "lsf" and not jobs:
        return 255, "Job <mfray-*> is not found"
    return 0, "\n".join(
        map({"slurm": slurm_row, "pbs": pbs_block, "lsf": lsf_row}[site.kind], jobs)
    )


def slurm_row(job):
    reason = job["reason"]
    state = "FAILED" if job["state"] == "exited" and job["code"] else WORDS[job["state"]][0]
    return f"{job['id']}|{state}|{job.get('code', 0) << 8}|0:07|{job['name']}|{reason}|"


def pbs_block(job):
    word = WORDS[job["state"]][2]
    rows = [f"Job Id: {job['id']}", f"    Job_Name = {job['name'][:9]}\n\t{job['name'][9:]}"]
    if job["state"] in UNDER_WAY:
        return "\n".join([*rows, f"    job_state = {word}", ""])
    rows += ["    job_state = F", f"    Exit_status = {job['code'] if word is None else word}"]
    return "\n".join([*rows, "    resources_used.walltime = 00:00:07", ""])


def lsf_row(job):
    word, code = WORDS[job["state"]][3], job.get("code") or "-"
    status, reason = ("EXIT", word) if word.startswith("TERM") else (word, "-")
    status = "EXIT" if status == "DONE" and job["code"] else status
    return f"{job['id']}|{status}|{code}|7 second(s)|{job['name']}|{reason}"


def accounts(site, state, words):
    if state["faults"].get("unlisted") or state["faults"].get("no_accounts"):
        return 1, "accounting storage is disabled"
    rows = []
    for job in (each for each in state["jobs"] if each["state"] not in UNDER_WAY):
        slurm, failed, *_ = WORDS[job["state"]]
        code, name = job.get("code", 0), job["name"]
        grid = f"====\njobname {name}\njobnumber {job['id']}\nfailed {failed}\nexit_status {code}"
        forms = {"slurm": f"{job['id']}|{slurm}|{code}:0|00:00:07|{name}", "pbs": pbs_block(job)}
        rows.append(forms.get(site.kind, grid + "\nru_wallclock 7s"))
    return 0, "\n".join(rows)


def cancel(site, state, words):
    for job in state["jobs"]:
        if job["id"] in words:
            end(job, "cancelled")
    return 0, ""


def hosts(site, state, words):
    return 0, words[-1].replace(",", "\n")


def main(path, kind, program, *words):
    site = Site(path, kind)
    if program == "run":
        return site.run(int(words[0]))
    with site as state:
        state["calls"].append(verb := "accounts" if "-x" in words else VERBS[program])
        is_down = verb in state["faults"].get("down", ())
        code, text = (
            (1, "cannot reach the server") if is_down else globals()[verb](site, state, words)
        )
    print(text, file=sys.stderr if code else sys.stdout)
    return code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
