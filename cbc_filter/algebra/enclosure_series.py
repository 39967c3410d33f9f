"""Chebyshev models: a sum of products of Chebyshev polynomials, and a radius that bounds what it leaves out.

Every such product is at most 1 in size on [-1, 1]^n, so a term is dropped soundly by adding its size to the radius.
"""

from dataclasses import dataclass
from itertools import accumulate
from math import prod

from flint import fmpq

from cbc_filter.algebra.exact import Monomial

ZERO = fmpq(0)
MAX_TERMS = 400
_MAX_MONOMIALS = 2000  # of one term written out in powers
_MAX_DEGREE = 256


@dataclass(frozen=True)
class Series:
    """Stands for a function that is within `radius` of sum(c * T_index for index, c in terms) on [-1, 1]^n."""

    terms: dict[Monomial, fmpq]
    radius: fmpq = ZERO

    def norm(self) -> fmpq:
        """Bounds the size of the polynomial."""
        return sum(map(abs, self.terms.values()), ZERO)

    def variation(self) -> fmpq:
        """Bounds the distance of the polynomial from its constant term."""
        return sum((abs(c) for index, c in self.terms.items() if any(index)), ZERO)

    def scaled(self, factor: fmpq) -> "Series":
        return Series({index: c * factor for index, c in self.terms.items()}, self.radius * abs(factor))

    def __add__(self, other: "Series") -> "Series":
        terms = dict(self.terms)
        for index, c in other.terms.items():
            terms[index] = terms.get(index, ZERO) + c
        return Series(terms, self.radius + other.radius)

    def times(self, other: "Series", pairs: int) -> "Series":
        """The product, from about the `pairs` largest products of terms. The others go to the radius."""
        left, right = self._by_size(), other._by_size()
        radius = self.radius * (other.norm() + other.radius) + self.norm() * other.radius
        tails = [*accumulate((size for size, _, _ in reversed(right)), initial=ZERO)][::-1]
        terms: dict[Monomial, fmpq] = {}
        for (size, index, c), count in zip(left, _staircase(left, right, pairs), strict=True):
            radius += size * tails[count]
            axes = [(axis, order) for axis, order in enumerate(index) if order]
            for _, other_index, other_c in right[:count]:
                keys = _product_indices(axes, other_index)
                share = c * other_c / len(keys)
                for key in keys:
                    terms[key] = terms.get(key, ZERO) + share
        return Series(terms, radius)

    def trimmed(self, allowance: fmpq) -> "Series":
        """Few terms with short dyadic coefficients, for about `allowance` more radius if the size limits permit."""
        ordered = self._by_size()
        kept = [term for term in ordered if _is_affordable(term[1])][:MAX_TERMS]
        dropped = self.norm() - sum((size for size, _, _ in kept), ZERO)
        while kept and dropped + kept[-1][0] <= allowance:
            dropped += kept.pop()[0]
        if not allowance:
            return Series({index: c for _, index, c in kept}, self.radius + dropped)
        unit = power_of_two(allowance / (4 * len(kept) + 4))
        terms = {index: nearest_multiple(c, unit) for _, index, c in kept}
        rounding = sum((abs(terms[index] - c) for _, index, c in kept), ZERO)
        return Series(terms, ((self.radius + dropped + rounding) / unit).ceil() * unit)

    def _by_size(self) -> list[tuple[fmpq, Monomial, fmpq]]:
        return sorted(((abs(c), index, c) for index, c in self.terms.items() if c), reverse=True)


def power_of_two(value: fmpq) -> fmpq:
    """A power of two within a factor of two of |value|."""
    return fmpq(2) ** (int(value.p.bit_length()) - int(value.q.bit_length()))


def nearest_multiple(value: fmpq, unit: fmpq) -> fmpq:
    steps = (abs(value) / unit + fmpq(1, 2)).floor()
    return unit * (steps if value > 0 else -steps)


def _is_affordable(index: Monomial) -> bool:
    return sum(index) <= _MAX_DEGREE and prod(order // 2 + 1 for order in index) <= _MAX_MONOMIALS


def _product_indices(axes: list[tuple[int, int]], other: Monomial) -> list[Monomial]:
    """The product of two terms is the mean of these, as T_a T_b = (T_(a+b) + T_|a-b|) / 2 along each axis."""
    top = list(other)
    for axis, order in axes:
        top[axis] += order
    keys = [tuple(top)]
    for axis, order in axes:
        if other[axis]:
            difference = abs(order - other[axis])
            keys += [(*key[:axis], difference, *key[axis + 1 :]) for key in keys]
    return keys


def _staircase(left: list, right: list, pairs: int) -> list[int]:
    """For each term on the left, how many on the right to multiply it by. Any answer is sound."""
    counts = [len(right)] * len(left)
    threshold = left[0][0] * right[0][0] / 2**48 if left and right else ZERO
    while sum(counts) > pairs:
        count = len(right)
        for row, (size, _, _) in enumerate(left):
            while count and size * right[count - 1][0] < threshold:
                count -= 1
            counts[row] = count
        threshold *= 4
    return counts
