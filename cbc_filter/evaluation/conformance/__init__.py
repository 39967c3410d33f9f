"""Does an env move as its problem says?"""

from cbc_filter.evaluation.conformance.check import Conformance, check_conformance

__all__ = ["Conformance", "check_conformance"]
