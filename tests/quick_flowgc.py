"""The flowgc command, without the second or two in which a short job looks for garbage among Torch's objects."""

import gc

from flowgc_mpi.cli.main import main

gc.set_threshold(100_000)
main()
