"""Which links are free, and which plaquettes a coupling layer transforms (active), changes (passive) or only reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flowgc_mpi.lattice.geometry import Pair, as_pair

PATTERNS = ("standard", "diagonal")
_STRIDE = 4  # one active line, one passive, two frozen


def free_links(domain: int | Pair) -> np.ndarray:
    """The links (2, l, l) of a domain that may change: those that lie between two of its (l − 1)² plaquettes."""
    free = np.zeros((2, *as_pair(domain)), bool)
    free[0, :-1, 1:-1] = True
    free[1, 1:-1, :-1] = True
    return free


class Mask(NamedTuple):
    """One layer. Plaquettes and links are indices into the flattened arrays."""

    active: np.ndarray
    passive: np.ndarray  # the next plaquette after each active one, in the layer's direction
    link: np.ndarray  # the link between the two
    sign: float  # of that link in the active plaquette
    drawing: np.ndarray  # for each active plaquette, whether the guided start draws it in this layer
    pending: np.ndarray  # for each plaquette, whether the guided start has yet to draw it


def layer_masks(domain: int, layers: int, pattern: str, periodic: bool) -> list[Mask]:
    """The masks on the l² plaquettes of a periodic lattice, or on the (l − 1)² inside a frozen boundary.

    Directions alternate, and the active lines advance by one every other layer. They are columns in the standard
    pattern, and diagonals in the other. Both geometries are aligned at their last plaquette, so they share weights.

    A uniform plaquette can be drawn from exp(β cos θ) by passing its excess flux on to the passive one, provided
    that one is drawn later. Going backwards from the last layer and the last plaquette finds such an order.
    """
    side = domain if periodic else domain - 1
    x = np.indices((side, side)).reshape(2, -1)
    to_go = side - 1 - x
    pending = np.arange(side * side) == side * side - 1
    masks = []
    for back in range(layers):
        mu = back % 2
        line = to_go[mu] + (pattern == "diagonal") * to_go[1 - mu]
        chosen = (line - 1 - back // 2) % _STRIDE == 0
        # Across the edge, a pair exists only on a periodic lattice on which the pattern closes.
        active = np.flatnonzero(chosen & ((to_go[mu] > 0) | (periodic and side % _STRIDE == 0)))
        after = x[:, active]
        after[mu] = (after[mu] + 1) % side
        passive = after[0] * side + after[1]
        drawing = pending[passive] & ~pending[active] & (to_go[mu, active] > 0)
        pending = pending.copy()
        pending[active[drawing]] = True
        link = ((1 - mu) * domain + after[0]) * domain + after[1]
        masks.append(Mask(active, passive, link, 1.0 - 2 * mu, drawing, pending))
    return masks[::-1]
