"""Blocks whose pieces are built before they are needed. Nothing here is collective.

A rank with few active blocks cannot fill the vector lanes with them, and pays Python's overhead for each test. But the
proposals of several tests are drawn ahead, and nearly all pass level 1. So their pieces are built in one batch. A piece
is looked up by its links, and built if it is missing, so a wrong guess costs time and changes nothing.
"""

from __future__ import annotations

import numpy as np

from flowgc_mpi.backend.base import Backend
from flowgc_mpi.joins.blocks import block_pieces
from flowgc_mpi.joins.join import Piece
from flowgc_mpi.joins.sites import Scatterers


class KnownBlocks:
    """Links are NumPy arrays (..., 2, L_b, L_b)."""

    def __init__(self, backend: Backend, sites: Scatterers, likely_links: np.ndarray) -> None:
        self._backend, self._sites = backend, sites
        self._pieces: dict[bytes, Piece] = {}
        self._look_up(likely_links)

    def _look_up(self, links: np.ndarray) -> list[Piece]:
        blocks = links.reshape(-1, *links.shape[-3:])
        keys = [block.tobytes() for block in blocks]
        if missing := [number for number, key in enumerate(keys) if key not in self._pieces]:
            built = block_pieces(self._backend, blocks[missing], self._sites)
            for member, number in enumerate(missing):
                self._pieces[keys[number]] = built.members(member)
        return [self._pieces[key] for key in keys]

    def log_det(self, links: np.ndarray) -> np.ndarray:
        return np.array([piece.log_det for piece in self._look_up(links)]).reshape(*links.shape[:-3], -1)

    def pieces(self, links: np.ndarray) -> Piece:
        ports, forms, matrices, log_dets = zip(*self._look_up(links), strict=True)
        batch = (*links.shape[:-3], -1)
        return Piece(
            ports[0], forms[0], np.reshape(matrices, (*batch, *matrices[0].shape[1:])), np.reshape(log_dets, batch)
        )
