"""The offline search for a certificate. Nothing here is trusted: the exact checker has the last word."""

from cbc_filter.synthesis.api import synthesize

__all__ = ["synthesize"]
