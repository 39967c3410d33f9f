"""Arithmetic recorded as a graph, and turned into machine code or C. Nothing here knows about safety."""
