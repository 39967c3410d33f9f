"""A package, and not a namespace: a stray `setup` module in an active environment would hide one of those."""
