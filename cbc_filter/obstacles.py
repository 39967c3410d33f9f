"""Obstacles, which a filter is given at run time."""

from cbc_filter.problem.obstacles import Balls, Boxes, Grid

__all__ = ["Balls", "Boxes", "Grid"]
