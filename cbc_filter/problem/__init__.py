"""What the user states: the plant, its limits and its sets."""

from cbc_filter.problem.equations import Body, Equations
from cbc_filter.problem.integrator import Integrator
from cbc_filter.problem.language.inequalities import Inequality
from cbc_filter.problem.problem import Problem

__all__ = ["Body", "Equations", "Inequality", "Integrator", "Problem"]
