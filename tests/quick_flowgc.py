"""The flowgc command, without the time in which a short job looks for garbage among its libraries' objects."""

import gc

from flowgc_mpi.cli.main import main

gc.set_threshold(100_000)
main()
