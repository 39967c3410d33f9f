"""What tests share within a process: the shipped certificates, each proved once, and one-step filters."""

from functools import cache

from cbc_envs.registry import certificate as load
from cbc_filter.wrappers.shield import OneStepShield

_SHIELDS = {}
_proved = cache(load)


def certificate(name, verify=True, *, predictive=False):
    """One that is not proved is never shared, since a filter would prove it for all who hold it."""
    return _proved(name, predictive=predictive) if verify else load(name, False, predictive=predictive)


def shield(certificate, period, **options):
    """These filters keep no state."""
    key = certificate, period, repr(options)
    if key not in _SHIELDS:
        _SHIELDS[key] = OneStepShield(certificate, period, **options)
    return _SHIELDS[key]
