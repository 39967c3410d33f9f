"""What the user states: the plant, its limits and its sets."""

from cbc_filter.problem.inequalities import Inequality
from cbc_filter.problem.problem import Problem

__all__ = ["Inequality", "Problem"]
