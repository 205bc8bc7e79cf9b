#!/bin/bash
# From the study's folder, with mfray's environment active: sbatch slurm.sbatch
# Submit it again to go on where the time limit stopped it.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@120
set -eu

run=runs/first
head=$(hostname --ip-address | awk '{print $NF}')
port=$((20000 + SLURM_JOB_ID % 10000))
export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

# As steps of the job, so that Slurm ends every Ray process with it.
srun --nodes=1 --ntasks=1 --nodelist="$SLURMD_NODENAME" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    ray start --block --head --node-ip-address="$head" --port="$port" \
    --include-dashboard=false --num-cpus="$SLURM_CPUS_PER_TASK" &
until ray status --address="$head:$port" &>/dev/null; do
    kill -0 $!  # fails, and so ends the job, if the head has not started
    sleep 1
done
others=$((SLURM_JOB_NUM_NODES - 1))
if ((others)); then
    srun --nodes="$others" --ntasks="$others" --exclude="$SLURMD_NODENAME" \
        --cpus-per-task="$SLURM_CPUS_PER_TASK" \
        ray start --block --address="$head:$port" --num-cpus="$SLURM_CPUS_PER_TASK" &
fi

# The run takes nodes as they join. With exec, Slurm's signal reaches mfray itself.
if [ -e "$run/journal.sqlite" ]; then
    exec mfray resume "$run" --address "$head:$port"
fi
exec mfray run study.toml --out "$run" --address "$head:$port"
