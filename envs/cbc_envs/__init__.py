"""Simulated plants, with their problems, certificates and nominal controllers."""
