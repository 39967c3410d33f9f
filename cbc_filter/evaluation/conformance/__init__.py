"""Does an env move as its problem says?"""

from cbc_filter.evaluation.conformance.bounds import MeasuredBounds, measure_bounds
from cbc_filter.evaluation.conformance.check import Conformance, check_conformance

__all__ = ["Conformance", "MeasuredBounds", "check_conformance", "measure_bounds"]
