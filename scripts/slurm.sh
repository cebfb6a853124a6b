#!/bin/bash
#SBATCH --ntasks=64
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# sbatch slurm.sh CASE.toml DIR
# The run saves its state and stops five minutes before the time limit, and the job then goes back
# in the queue. No signal is needed: Open MPI would kill the ranks a second after one.
# Set FRACFP to the path of the command if its environment is not activated.

fracfp=$(command -v "${FRACFP:-fracfp}") || { echo "error: fracfp not found; set FRACFP" >&2; exit 1; }
PATH=$(dirname "$fracfp"):$PATH # for the mpirun that came with it
mpirun -n "$SLURM_NTASKS" "$fracfp" run "$1" --out "$2" --resume --wall-time 03:55:00
status=$?
if [ $status = 1 ] && grep -qs '"status": "interrupted"' "$2/summary.json"; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
