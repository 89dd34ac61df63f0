"""The calibration of the systematic errors of masses and energies."""
