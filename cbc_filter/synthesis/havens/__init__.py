"""The search for havens. It proposes, and `certificate.havens` proves."""

from cbc_filter.synthesis.havens.search import NoHaven as NoHaven
from cbc_filter.synthesis.havens.search import find_havens as find_havens
