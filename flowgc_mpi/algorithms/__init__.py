"""Markov steps behind one interface, and their tuning."""
