"""Forecasts of time, acceptance and memory."""
