"""The predictive filter: a plan checker (trusted), a planner (not), and the filter that joins them."""

from cbc_filter.predictive.filter import PredictiveFilter as PredictiveFilter
from cbc_filter.predictive.plan import Plan as Plan
