"""`python -m flowgc_mpi` is the flowgc command."""

from flowgc_mpi.cli.main import main

main()
