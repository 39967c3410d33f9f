"""The filter's faces for Gymnasium. PyTorch's is in `.layer`, and Stable-Baselines3's in `.callback`."""

from cbc_filter.wrappers.from_env import FromEnv
from cbc_filter.wrappers.guard import SafetyWarning
from cbc_filter.wrappers.single import SafetyFilterWrapper
from cbc_filter.wrappers.vector import VectorSafetyFilterWrapper

__all__ = ["FromEnv", "SafetyFilterWrapper", "SafetyWarning", "VectorSafetyFilterWrapper"]
