#!/bin/bash
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
# sbatch slurm.sh CASE.toml DIR
# Five minutes before the time limit, the run saves its state and the job goes back in the queue.

mpirun -n "$SLURM_NTASKS" fracfp run "$1" --out "$2" --resume &
run=$!
trap 'kill -TERM $run; wait $run; scontrol requeue "$SLURM_JOB_ID"; exit' USR1
wait $run
