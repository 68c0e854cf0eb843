#!/bin/bash
# From the clone's root: sbatch scripts/train.sbatch /path/to/fastmri outputs/paper [key=value …]
# The paper's batch of 12 shares evenly among 4 GPUs, and with --nodes=3 among 12.
#SBATCH --job-name=bjork
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=USR2@300
#SBATCH --requeue
#SBATCH --open-mode=append

if [ "$#" -lt 2 ]; then
    echo "Usage: sbatch scripts/train.sbatch DATA OUTPUT_DIR [key=value …]" >&2
    exit 2
fi

# Some versions of srun do not take the job's CPUs over. After one task's error, the others would wait for it.
srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    .venv/bin/bjork train experiment=paper "data.root=$1" "output_dir=$2" \
    trainer.devices="$SLURM_NTASKS_PER_NODE" trainer.num_nodes="$SLURM_NNODES" "${@:3}"
status=$?

# 140 is 128 + USR2: the run saved before its time limit, and the same command resumes it.
if [ "$status" -eq 140 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
