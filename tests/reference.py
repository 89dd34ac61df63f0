"""Independent references, written from the definitions and sharing no code with the package."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

GAMMA = (np.array([[0, 1], [1, 0]], complex), np.array([[0, -1j], [1j, 0]]))


def wilson_matrix(links, m0, periodic=(True, True)):
    """The sparse Wilson operator, indexed [x0][x1][spin]. An open direction has a Dirichlet boundary."""
    _, n0, n1 = links.shape
    sites = np.arange(n0 * n1).reshape(n0, n1)
    matrix = (2 + m0) * scipy.sparse.identity(2 * n0 * n1, dtype=complex)
    for mu in (0, 1):
        phases = np.exp(1j * links[mu])
        np.moveaxis(phases, mu, 0)[-1] *= (-1 if mu == 0 else 1) * periodic[mu]
        hop = scipy.sparse.coo_matrix((phases.ravel(), (sites.ravel(), np.roll(sites, -1, mu).ravel())))
        matrix = matrix - 0.5 * scipy.sparse.kron(hop, np.eye(2) - GAMMA[mu])
        matrix = matrix - 0.5 * scipy.sparse.kron(hop.conj().T, np.eye(2) + GAMMA[mu])
    return matrix.tocsc()


def lu_log_det(links, m0, periodic=(True, True)):
    return np.log(np.abs(scipy.sparse.linalg.splu(wilson_matrix(links, m0, periodic)).U.diagonal())).sum()


def plaquettes(links):
    first, second = links[..., 0, :, :], links[..., 1, :, :]
    return first + np.roll(second, -1, -2) - np.roll(first, -1, -1) - second


def charge(links):
    return round(np.angle(np.exp(1j * plaquettes(links))).sum() / (2 * np.pi))


def random_links(size, seed=0, roughness=np.pi):
    return np.random.default_rng(seed).uniform(-roughness, roughness, (2, *size))


def gauge_transformed(links, seed=0):
    alpha = np.random.default_rng(seed).uniform(-np.pi, np.pi, links.shape[-2:])
    return links + np.stack([alpha - np.roll(alpha, -1, mu) for mu in (0, 1)])
