"""Numeric questions about the sets of a problem. They guide searches and catch mistakes; no proof rests on them."""
