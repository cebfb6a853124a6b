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
before=$(cat "$2/summary.json" 2>/dev/null)
mpirun -n "$SLURM_NTASKS" "$fracfp" run "$1" --out "$2" --resume --wall-time 03:55:00
status=$?
after=$(cat "$2/summary.json" 2>/dev/null)
# A job that fails may leave the summary of the job before it, so the summary must be new.
if [ $status = 1 ] && [ "$after" != "$before" ] && [[ $after = *'"stopped_by": "the wall time"'* ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
