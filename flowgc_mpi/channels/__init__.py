"""Correlator matrices by distillation: operators, their Wick contractions, and the propagators between them."""
