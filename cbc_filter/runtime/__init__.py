"""The online filter: compiled kernels, OSQP and C export. Nothing here imports the synthesizer."""

from cbc_filter.runtime.bound.replay import ExactStepBound
from cbc_filter.runtime.export import export_c
from cbc_filter.runtime.filter import FilterResult, SafetyFilter

__all__ = ["ExactStepBound", "FilterResult", "SafetyFilter", "export_c"]
