"""One evaluation on two nodes of a Ray cluster."""

import os
import signal
import subprocess
from pathlib import Path

import pytest
from cluster_kit import Cluster, ending
from helpers import cli, exported, is_alive, lines_in, until, write

pytestmark = pytest.mark.ray
STUDY = """
seed = 1
objective.minimize = "f"
variables.x = { bounds = [0, 1] }
method = { name = "sweep", samples = 3 }
[simulators.model]
command = ["sh", "launch.sh", "{here}", "{ranks}", "{hostfile}", "{x}"]
outputs = ["f"]
noisy = false
resources = { nodes = 2, cpus = 2 }
"""
# It asks the test for a rank, as mpirun asks sshd: that rank is no descendant of the command.
LAUNCH = """
echo $2 $OMP_NUM_THREADS $(wc -l < $3) $OMPI_MFRAY_EVALUATION $PWD >> $1/launched
until [ -e $1/done-$OMPI_MFRAY_EVALUATION ]; do sleep 0.05; done
echo $4
"""


@pytest.mark.slow
def test_ranks_end_on_every_node_however_the_evaluation_does():
    write("launch.sh", LAUNCH)
    ranks = []

    def next_rank():
        line = until(lambda: lines_in("launched")[len(ranks) :], 300)[0].split()
        assert line[:3] == ["4", "1", "4"] and Path(line[4]).is_relative_to(Path("run").absolute())
        environment = os.environ | {"OMPI_MFRAY_EVALUATION": line[3]}
        ranks.append(subprocess.Popen(["sh", "-c", "trap '' TERM; sleep 600"], env=environment))
        return line[3]

    with Cluster(cpus=2) as cluster:
        try:
            cluster.add_node("second", 2)
            run = cluster.mfray("run", write("study.toml", STUDY), "--out", "run", "--quiet")
            write(f"done-{next_rank()}", "")
            next_rank()
            assert not is_alive(ranks[0].pid) and is_alive(ranks[1].pid)
            assert cli("stop", "run")[0] == 0 and ending(run)[0] == 130
            until(lambda: not is_alive(ranks[1].pid))
            assert [row["status"] for row in exported("run")] == ["ok", "cancelled"]

            run = cluster.mfray("resume", "run", "--quiet")
            next_rank()
            run.send_signal(signal.SIGKILL)
            until(lambda: not is_alive(ranks[2].pid))
        finally:
            cluster.kill_commands()
            for rank in ranks:
                rank.kill()
                rank.wait()
