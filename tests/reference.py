"""Independent references, written from the definitions and sharing no code with the package."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

GAMMA = (np.array([[0, 1], [1, 0]], complex), np.array([[0, -1j], [1j, 0]]))


def wilson_matrix(links, m0, periodic=(True, True)):
    """The sparse Wilson operator, indexed [x0][x1][spin]. An open direction has a Dirichlet boundary."""
    _, n0, n1 = links.shape
    sites = np.arange(n0 * n1).reshape(n0, n1)
    blocks = [(sites, sites, np.multiply.outer(np.full(sites.shape, 2 + m0), np.eye(2)))]
    for mu in (0, 1):
        phases, ahead = np.exp(1j * links[mu]), np.roll(sites, -1, mu)
        np.moveaxis(phases, mu, 0)[-1] *= (-1 if mu == 0 else 1) * periodic[mu]
        blocks.append((sites, ahead, np.multiply.outer(-0.5 * phases, np.eye(2) - GAMMA[mu])))
        blocks.append((ahead, sites, np.multiply.outer(-0.5 * phases.conj(), np.eye(2) + GAMMA[mu])))
    rows, columns, entries = map(np.array, zip(*blocks, strict=True))
    rows, columns = (2 * x[..., None, None] + spin for x, spin in zip((rows, columns), np.indices((2, 2)), strict=True))
    return scipy.sparse.csc_matrix((entries.ravel(), (rows.ravel(), columns.ravel())))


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


def quenched_draws(size, beta, count, rng):
    """Independent pure-gauge fields: von Mises plaquettes, with the last one accepted by its weight."""
    n0, n1 = size
    while count:
        angles = rng.vonmises(0, beta, size)
        angles[-1, -1] -= angles.sum()
        if rng.random() > np.exp(beta * (np.cos(angles[-1, -1]) - 1)):
            continue
        links = np.zeros((2, n0, n1))
        links[1, 1:] = angles[:-1].cumsum(0)
        links[0, -1, 1:] = -angles.sum(0).cumsum()[:-1]
        links += rng.uniform(-np.pi, np.pi, (2, 1, 1))  # the two Polyakov phases are uniform
        count -= 1
        yield links


def reweighted(size, beta, m0, count, shift=0.12, seed=0):
    """(value, error) of the plaquette and of Q², from draws at β + shift weighted with (det D)² by LU."""
    draws = quenched_draws(size, beta + shift, count, np.random.default_rng(seed))
    g, q2, log_det = np.array([(np.cos(plaquettes(u)).sum(), charge(u) ** 2, lu_log_det(u, m0)) for u in draws]).T
    weights = np.exp(2 * (log_det - log_det.mean()) - shift * (g - g.mean()))
    weights /= weights.sum()
    return [(weights @ x, np.linalg.norm(weights * (x - weights @ x))) for x in (g / np.prod(size), q2)]


def propagator(links, m0, boundary="antiperiodic"):
    """The dense inverse, indexed [x0, x1, spin, y0, y1, spin]. By QR, since partial pivoting fails on smooth fields."""
    size = links.shape[1:]
    q, r = np.linalg.qr(wilson_matrix(with_boundary(links, boundary), m0).toarray())
    return scipy.linalg.solve_triangular(r, q.conj().T).reshape(*size, 2, *size, 2)


def with_boundary(links, boundary):
    """Links on which `wilson_matrix`, which is antiperiodic, has the given boundary."""
    changed = links.copy()
    changed[0, -1] += np.pi * (boundary == "periodic")
    return changed


def dense_force(links, m0, boundary="antiperiodic"):
    """tr D⁻¹ ∂D/∂θ, from the two entries of D that each link has."""
    inverse, (x0, x1) = propagator(links, m0, boundary), np.indices(links.shape[1:])
    phases = np.exp(1j * links)
    phases[0, -1] *= -1 if boundary == "antiperiodic" else 1
    force = []
    for mu, gamma in enumerate(GAMMA):
        y0, y1 = np.roll(x0, -1, mu), np.roll(x1, -1, mu)
        forward = np.einsum("st,abts->ab", np.eye(2) - gamma, inverse[y0, y1, :, x0, x1])
        backward = np.einsum("st,abts->ab", np.eye(2) + gamma, inverse[x0, x1, :, y0, y1])
        force.append((-0.5j * (phases[mu] * forward - phases[mu].conj() * backward)).real)
    return np.array(force)


def quenched_exact(size, beta):
    """The plaquette and ⟨Q²⟩ from the character expansion, Z(θ) = Σ_n I(n + θ/2π)^V."""
    x, weights = np.polynomial.legendre.leggauss(400)
    x, volume, n = np.pi * x, size * size, np.arange(-5, 6)[:, None]
    weights = weights * np.exp(beta * np.cos(x))
    value, by_beta, slope, curvature = (
        (weights * terms).sum(1)
        for terms in (np.cos(n * x), np.cos(x) * np.cos(n * x), -x * np.sin(n * x), -x * x * np.cos(n * x))
    )
    shares = (value / value.max()) ** volume
    second = volume * curvature / value + volume * (volume - 1) * (slope / value) ** 2
    return shares @ (by_beta / value) / shares.sum(), -(shares @ second) / shares.sum() / (2 * np.pi) ** 2


def quenched_at_theta(volume, beta, theta):
    """⟨cos θQ⟩ and the electric field 2π·∂f/∂θ of the pure gauge theory, from the same expansion."""
    x, weights = np.polynomial.legendre.leggauss(400)
    x, n = np.pi * x, np.arange(-5, 6)[:, None]
    weights = weights * np.exp(beta * np.cos(x)) / (weights * np.exp(beta * np.cos(x))).sum()
    at_zero, value = ((weights * np.cos((n + angle / (2 * np.pi)) * x)).sum(1) for angle in (0, theta))
    slope = -(weights * x * np.sin((n + theta / (2 * np.pi)) * x)).sum(1)
    return (value**volume).sum() / (at_zero**volume).sum(), -(value ** (volume - 1) @ slope) / (value**volume).sum()
