"""The kernel's projections, with OSQP as the reference."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from cbc_filter import InputError, Problem, SafetyFilter
from cbc_filter.runtime import export_c, osqp_program
from cbc_filter.runtime.inputs import Inputs
from tests.runtime import plants


def random_inputs(rng, m, rows):
    names = [f"u{k}" for k in range(m)]
    document = {
        "states": ["p"],
        "inputs": {name: [-rng.integers(1, 30).item() / 10, rng.integers(1, 30).item() / 10] for name in names},
        "dynamics": {"p": "+".join(names)},
        "sets": {"safe": ["-1 <= p <= 1"], "initial": ["p^2 <= 0.01"]},
    }
    # Small whole coefficients give parallel rows and corners where many rows meet.
    normals = [row for row in rng.integers(-2, 3, (rows, m)) if row.any()]
    if normals:
        document["sets"]["input"] = ["+".join(map("({})*{}".format, row, names)) + " <= 1" for row in normals]
    return Inputs(Problem.from_dict(document), rng.uniform(0.2, 5, m))


@settings(max_examples=120)
@given(seed=st.integers(0, 2**32), m=st.integers(1, 4), rows=st.integers(0, 3))
def test_projections_agree_with_osqp(seed, m, rows):
    rng = np.random.default_rng(seed)
    inputs, far = random_inputs(rng, m, rows), rng.normal(0, 3, m)
    start = np.array(inputs.confine(inputs.nearest(list(far))))
    assert start == pytest.approx(osqp_program.nearest(inputs, far), abs=1e-5)
    slope = rng.normal(size=m) * (rng.random(m) < 0.8)
    rise = min(rng.normal(0.5, 1), 0.95 * inputs.attainable(list(start), list(slope), np.inf))
    projected = inputs.confine(inputs.nearest_beyond(list(start), list(slope), rise))
    with patch.object(osqp_program, "_ANSWERS", [osqp_program._SOLVED]):
        expected = osqp_program.nearest(inputs, start, slope, rise)
    assume(expected is not start or rise <= 0)  # on a thin corner OSQP may run out of steps, and is then no reference
    assert projected == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["quartic", "far", "polytope", "three inputs"])
def test_the_whole_filter_agrees_with_osqp(name):
    x, nominal = plants.cases(plants.certificate(name), 60, reach=1.5)
    ours, theirs = (plants.shield(name, solver=solver).detail(x, nominal) for solver in ("auto", "osqp"))
    assert (ours.status == theirs.status).all()
    assert ours.action == pytest.approx(theirs.action, abs=1e-5)


@pytest.mark.parametrize("name", ["far", "polytope", "three inputs"])
@pytest.mark.parametrize("reach", [1.5, 1e4, 1e300])
def test_limits_hold_exactly_also_in_float32(name, reach):
    certificate = plants.certificate(name)
    action = plants.shield(name)(*plants.cases(certificate, 1000, reach))
    assert plants.admissible(certificate.problem, action).all()
    assert plants.admissible(certificate.problem, action.astype(np.float32).astype(float)).all()


def test_a_command_at_a_limit_that_float32_cannot_hold_is_no_intervention():
    result = plants.shield("far").detail([5000, 0.5], [30.1])
    assert (result.status, result.intervened) == ("passed", False)
    assert 30.1 - 2e-6 < result.action[0] <= 30.1


def test_a_large_polytope_goes_to_osqp():
    names = "abcdef"
    limits = {"inputs": dict.fromkeys(names, (-1, 1)), "dynamics": ["a + b + c", "d + e + f"], "dt": 0.05}
    rows = [f"-2 <= {'+'.join(names)} <= 2", "a - b <= 1"]
    certificate = plants.claimed(
        Problem(**plants.PLANE, **limits, input_set=rows), plants.DISC, 3 * ["-p/4"] + 3 * ["-q/4"]
    )
    shield, (x, nominal) = SafetyFilter(certificate, verify=False), plants.cases(certificate, 20, reach=2)
    action = shield(x, nominal)
    assert shield.solver == "osqp"
    assert (plants.admissible(certificate.problem, action) & plants.harmless(certificate, x, action)).all()
    with pytest.raises(InputError, match="needs OSQP"):
        export_c(certificate, verify=False)
