"""Tubes: sets that hold every path of the plant under a feedback law. docs/theory/plans.md gives the argument."""
