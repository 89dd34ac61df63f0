"""Whether a run fits the ranks and the memory that it has."""

from __future__ import annotations

import logging
import math
import shutil

from flowgc_mpi.errors import InputError
from flowgc_mpi.fermions.operators import channels_of
from flowgc_mpi.parallel.communicator import Communicator
from flowgc_mpi.parallel.memory import node_memory
from flowgc_mpi.parameters.parameters import Parameters
from flowgc_mpi.planning.forecast import square_for, window_side
from flowgc_mpi.planning.masses import USUAL_PION, lightest_pion

_LIBRARIES = 0.45e9  # Python with Torch, Numba and HDF5
_FLOW_TABLES = 1.5e7  # of one replica's tree flow
_MEASURING = 9000  # bytes a site for each mass: the kept factors, and the sources that are solved together
_LARGEST_BATCH = 256  # replicas; more are no faster
_FILE_BYTES, _ROW_BYTES = 4096, 2 * 220  # beside a field's links; of a step in the history and its previous version


def likely_square(p: Parameters) -> int:
    """The side of the run's squares, before thermalisation has chosen it. 0 for the whole determinant."""
    if not p.may_use_squares or p.square:
        return (p.square or 0) if p.may_use_squares else 0
    side = square_for(p.size, lightest_pion(p.theory) or USUAL_PION / math.sqrt(p.beta))
    return side or (min(p.size) // 2 if p.determinant == "squares" else 0)


def memory_per_rank(parameters: Parameters, ranks: int) -> float:
    """The peak bytes of the busiest rank of one chain."""
    p = parameters
    definition, measured = p.chain(None), math.prod(p.size) / ranks
    masses = len(definition.quarks.masses) if p.measure_every else 0
    masses *= channels_of(p.theory.fermions) ** 2
    if masses and (side := window_side(definition, definition.quarks)):
        measured = (2 * side) ** 2 + 0.02 * measured  # one window at a time, beside the links
    return _LIBRARIES + max(p.method.memory(p, ranks, likely_square(p)), masses * _MEASURING * measured)


def batch_limit(parameters: Parameters, comm: Communicator, chains: int) -> int:
    """How many of its chains a rank steps at once. Refuses a run that does not fit at all. Collective."""
    size = "x".join(map(str, parameters.size))
    most = parameters.cells
    ranks = -(-comm.size // chains)
    if ranks > most:
        raise InputError(
            f"{comm.size} ranks are too many: {size} has {most} cells, and each rank of a chain needs one. "
            f"Use at most {most * chains}, or --replicas {-(-comm.size // most)}."
        )
    # SLURM limits each node by its own count of tasks, so the node with the least for a rank decides.
    nodes = comm.allgather((node_memory(), len(comm.node_ranks)))
    there, local = min(nodes, key=lambda node: node[0] / node[1])
    needed = local * memory_per_rank(parameters, max(comm.size // chains, 1))
    if needed > there:
        share = max(there - local * _LIBRARIES, 0) / (needed - local * _LIBRARIES)
        sites = 0.8 * share * math.prod(parameters.size)
        advice = f"Use more nodes. On these, {sites:.2g} sites would fit" if share else "Use fewer ranks on a node"
        raise InputError(
            f"size {size} needs about {needed / 1e9:.3g} GB of memory on a node, "
            f"and there are {there / 1e9:.3g} GB. {advice}."
        )
    each = parameters.method.memory(parameters, 1, likely_square(parameters)) + _FLOW_TABLES * parameters.uses_flow
    return min(1 + int(0.5 * (there - needed) / local / each), _LARGEST_BATCH)


def check_disk(parameters: Parameters, steps_done: list[int]) -> None:
    """Warn if the output of the remaining steps will not fit. It goes on, since it may be meant to stop early."""
    p, needed = parameters, 0.0
    field = 16 * math.prod(p.size) + (_FILE_BYTES if p.fields_per_file == 1 else 16)
    measurement = 2 * 8 * (64 + (6 + p.momenta) * p.size[0])
    for done in steps_done:
        steps = max(p.steps - max(done, 0), 0)
        needed += steps * (
            _ROW_BYTES + field / (p.save_every or math.inf) + measurement / (p.measure_every or math.inf)
        )
    if needed > (free := shutil.disk_usage(p.out).free):
        logging.getLogger("flowgc").warning(
            "the output will not fit on the disk: it needs about %.3g GB, and %s has %.3g GB free. "
            "The run would stop after %.2g %% of its remaining steps. Save fewer fields, or choose another --out.",
            needed / 1e9,
            p.out,
            free / 1e9,
            100 * free / needed,
        )
