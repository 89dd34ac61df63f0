"""The Dirac operator on a field of uniform flux, where the index theorem can be seen. A few seconds."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import eigs

import flowgc_mpi as fg

size, charge, m0 = 24, 3, 0.02
x0, x1 = np.indices((size, size))
flux = 2 * np.pi * charge / size**2
links = np.stack([np.where(x0 == size - 1, -flux * size * x1, 0), flux * x0])

dirac = fg.Dirac(links, m0)
print(f"ln|det D| = {dirac.log_det:.6f}, sign {dirac.sign:+d}")

source = np.zeros((2, size, size))
source[0, 0, 0] = 1
psi = dirac.solve(source)
print(f"residual of a solve: {np.linalg.norm(dirac.sparse() @ psi.ravel() - source.ravel()):.1e}")

# Each unit of charge brings one real mode, which is chiral. At a small mass those dominate tr γ5 D⁻¹.
low = eigs(dirac.sparse().tocsc(), 2 * charge, sigma=0, return_eigenvectors=False)
real = low[abs(low.imag) < 1e-8].real
diagonal = dirac.diagonal()
print(f"real modes: {len(real)}; λ·|tr γ5 D⁻¹| = {real.mean() * abs((diagonal[0, 0] - diagonal[1, 1]).sum()):.2f}")
print(f"the largest force on a link: {abs(dirac.force()).max():.1e}")

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
eigenvalues = dirac.eigenvalues(6 * charge)
axes.plot(eigenvalues, "o")
axes.axhline(0, color="grey", linewidth=0.5)
axes.set(xticks=[], ylabel=r"eigenvalues of $\gamma_5 D$", title=f"$Q = {charge}$ gives {len(real)} modes near zero")
figure.savefig("03_dirac_operator.png")
