"""The other fermions as dense matrices, indexed [component, x0, x1]. They share no code with the package."""

import numpy as np
import reference
from scipy.linalg import block_diag


def wilson(links, m0):
    sites = links[0].size
    return (
        reference.wilson_matrix(links, m0)
        .toarray()
        .reshape(sites, 2, sites, 2)
        .transpose(1, 0, 3, 2)
        .reshape(2 * sites, -1)
    )


def gamma5(links):
    return np.diag(np.repeat([1.0, -1.0], links[0].size))


def twisted(links, m0, mu):
    return wilson(links, m0) + 1j * mu * gamma5(links)


def staggered(links, m0):
    _, n0, n1 = links.shape
    matrix = m0 * np.eye(n0 * n1, dtype=complex)
    for x0, x1 in np.ndindex(n0, n1):
        hops = ((x0 + 1) % n0 * n1 + x1, -1 if x0 == n0 - 1 else 1), (x0 * n1 + (x1 + 1) % n1, (-1) ** x0)
        for mu, (ahead, sign) in enumerate(hops):
            hop = sign * np.exp(1j * links[mu, x0, x1]) / 2
            matrix[x0 * n1 + x1, ahead] += hop
            matrix[ahead, x0 * n1 + x1] -= hop.conjugate()
    return matrix


def parity(links):
    return np.diag((-1.0) ** np.indices(links.shape[1:]).sum(0).ravel())


def domain_wall(links, m0, slices=4, height=1.0):
    rows = 2 * links[0].size
    right, left = (np.eye(rows) + gamma5(links)) / 2, (np.eye(rows) - gamma5(links)) / 2
    matrix = block_diag(*[wilson(links, -height) + np.eye(rows)] * slices).reshape(slices, rows, slices, rows)
    for s in range(slices):
        matrix[s, :, (s + 1) % slices] += m0 * left if s == slices - 1 else -left
        matrix[s, :, s - 1] += m0 * right if s == 0 else -right
    return matrix.reshape(slices * rows, -1)


def reflection(links, slices=4):
    return np.kron(np.eye(slices)[::-1], gamma5(links))
