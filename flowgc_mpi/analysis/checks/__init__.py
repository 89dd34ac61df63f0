"""The checks, each of which is given the finished `Analysis` and yields its doubts. The warnings keep this order."""

from flowgc_mpi.analysis.checks import chain, masses, rare, reweighting, settings, tails, winding
from flowgc_mpi.analysis.estimators import charges, equations, orbits, users, weights

CHECKS = (
    chain.replicas_left_out,
    equations.broken_equations,
    chain.small_squares,
    chain.edited_update,
    weights.heavy_weights,
    chain.frozen_charge,
    chain.short_run,
    reweighting.small_sign,
    chain.disagreeing_replicas,
    chain.drift,
    chain.late_correlation,
    masses.mass_doubts,
    winding.winding_flux,
    settings.other_settings,
    tails.heavy_tails,
    orbits.orbit_doubts,
    weights.skewed_estimates,
    charges.rare_charges,
    rare.sparse_sectors,
    rare.rare_events,
    users.values_left_out,
    reweighting.small_phase,
    rare.two_routes,
)
