"""Evidence that a certificate is right, from the problem's own equations and none of the proof's."""

import numpy as np
from scipy.integrate import solve_ivp

from cbc_filter import SafetyFilter


def edge_states(certificate, rng, count):
    """States of the certified set, half of them a hair from its boundary."""
    inner = certificate.sample(rng, count)
    low, high = np.array(certificate.problem.box, float).T
    near, far = (
        inner[: count // 2],
        inner[: count // 2] + 4 * (high - low) * rng.choice([-1, 1], (count // 2, len(low))),
    )
    for _ in range(24):
        middle = (near + far) / 2
        held = certificate.contains(middle)[:, None]
        near, far = np.where(held, middle, near), np.where(held, far, middle)
    return np.vstack([near, inner[count // 2 :]])


def _path(problem, x, rule, d, seconds):
    if problem.discrete:
        return problem.evaluate(x, rule(x), d)[None]

    def velocity(_, flat):
        states = flat.reshape(x.shape)
        return problem.evaluate(states, rule(states), d).ravel()

    times = np.linspace(0, seconds, 9)[1:]
    flow = solve_ivp(velocity, (0, seconds), x.ravel(), t_eval=times, rtol=1e-9, atol=1e-12)
    return flow.y.T.reshape(-1, *x.shape)


def assert_survives(certificate, steps=60, count=100):
    """Bang-bang commands, disturbances and noise through the filter, and then through the controller alone."""
    problem, rng = certificate.problem, np.random.default_rng(0)
    assert certificate.verified
    assert certificate.contains(problem.sample_initial(rng, 200)).all()
    low, high, (rows, offsets) = problem.input_low, problem.input_high, problem.input_polytope
    winds = np.array(list(problem.disturbances.values()), float).reshape(-1, 2)
    shield = SafetyFilter(certificate) if certificate.sampled else None
    for filtered in (True, False) if shield else (False,):
        x = edge_states(certificate, rng, count)
        for step in range(steps if filtered else 10):
            if step % 15 == 0:
                nominal = np.where(rng.random((count, len(low))) < 0.5, low, high)
                d = np.where(rng.random((count, len(winds))) < 0.5, *winds.T)
            seen = (x + np.array(problem.noise, float) * rng.choice([-1, 1], x.shape)).astype(np.float32)
            if shield:
                u = shield(seen, nominal.astype(np.float32)) if filtered else certificate.control(seen)
                path = _path(problem, x, lambda _, u=u: u.astype(float), d, certificate.dt)
            else:
                u, path = certificate.control(x), _path(problem, x, certificate.control, d, 0.1)
            assert ((u >= low) & (u <= high)).all()
            assert (u @ rows.T + offsets >= -1e-9).all()
            assert problem.is_safe(path.reshape(-1, x.shape[1])).all()
            x = path[-1]
            assert certificate.contains(x).all()
