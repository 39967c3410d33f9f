"""The predictive filter as C99: its own routines, behind a few documented functions."""

from cbc_filter.predictive.export.source import export_c as export_c
