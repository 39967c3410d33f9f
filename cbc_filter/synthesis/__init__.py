"""The offline search for a certificate. Nothing here is trusted: the exact checker has the last word."""

from cbc_filter.synthesis.api import synthesize
from cbc_filter.synthesis.supplied.verdict import Verdict, check_barrier

__all__ = ["Verdict", "check_barrier", "synthesize"]
