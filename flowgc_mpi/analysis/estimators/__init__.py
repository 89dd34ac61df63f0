"""The estimators. Each is given a `Section` and reports to it. A new one is a file, and a line in a list here."""

from flowgc_mpi.analysis.estimators import (
    channels,
    charges,
    condensate,
    controls,
    cost,
    dirac_spectrum,
    equations,
    eta,
    flux,
    gauge_loops,
    orbits,
    pion,
    steps,
    theta,
    users,
    weights,
    windows,
)

# These run for the sea's quarks, and again for each set of valence quarks.
OF_ANY_QUARKS = (
    pion.state_quarks,
    dirac_spectrum.eigenvalues,
    pion.at_rest,
    condensate.condensate,
    pion.other_channels,
    channels.channels,
    users.observables,
)
OF_THE_SEA = (
    steps.history,
    steps.acceptances,
    cost.state_cost,
    charges.distribution,
    weights.state_weights,
    *OF_ANY_QUARKS,
    eta.singlet,
    eta.unequal_masses,
    flux.eta_from_flux,
    gauge_loops.loops,
    dirac_spectrum.overlap_index,
    windows.from_windows,
    equations.state_verdict,
    controls.plaquette_and_loops,
    orbits.charge,
    orbits.condensate,
    condensate.subtracted,
)
OF_VALENCE_QUARKS = (*OF_ANY_QUARKS, windows.from_windows, orbits.condensate, condensate.subtracted)
IN_A_SECTOR = (charges.sector, condensate.condensate, users.in_sector)
AT_THETA = (theta.vacuum, condensate.condensate, pion.at_rest, users.at_theta, orbits.vacuum, orbits.condensate)
