"""Channels of one's own, for the --channels flag. The kaon needs a second mass.

flowgc run --size 32x12 --beta 2 --m0 0,0.3 --flavours 2,1 --channels examples/own_channel.py:kaon
flowgc run --size 64x12 --beta 2 --m0 0 --channels pion,examples/own_channel.py:three_pions
"""

from flowgc_mpi import Channel, meson

# s̄γ5u, with three sizes of its quarks. Several operators let the analysis take the excited states away.
kaon = Channel("kaon", [meson("su", "gamma5", width=width) for width in (0.7, 1.2, 2.5)])


def pion(momentum):
    return meson("du", "gamma5", momentum)


# Three π⁺, which are at rest together. Their 36 Wick contractions are derived from this line.
three_pions = Channel("three_pions", [pion(0) * pion(p) * pion(-p) for p in (0, 1, 2)])
