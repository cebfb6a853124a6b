"""The bytes a second that all ranks together read from memory, in the product that fracfp uses."""

import time

from mpi4py import MPI

import numpy as np

comm, rows = MPI.COMM_WORLD, np.ones((60, 400_000))
comm.Barrier()
start = time.perf_counter()
for _ in range(200):
    np.ones(60) @ rows
comm.Barrier()
if comm.rank == 0:
    print(200 * rows.nbytes * comm.size / (time.perf_counter() - start))
