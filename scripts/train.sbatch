#!/bin/bash
# Two nodes with four GPUs each: sbatch scripts/train.sbatch /path/to/fastmri outputs/paper
#SBATCH --job-name=bjork
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --signal=USR2@300
#SBATCH --requeue

srun .venv/bin/bjork train experiment=paper "data.root=$1" "output_dir=$2" \
    trainer.devices="$SLURM_NTASKS_PER_NODE" trainer.num_nodes="$SLURM_NNODES"
status=$?

# 140 is 128 + USR2: the run saved before its time limit, and the same command resumes it.
if [ "$status" -eq 140 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
