"""The planner. It is not trusted: a fault here can cost permissiveness, and cannot make a false plan.

It first tries a braking law and the plan that is held. If the checker refuses both, it improves a coarse sketch of a
plan by sequential quadratic programming. Apart from `tuning`, these are routines for `compiler.routines`.
"""
