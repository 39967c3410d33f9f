"""Claims that are written by hand, so that the largest tolerable uncertainty is known in closed form."""

from dataclasses import replace

import numpy as np
import pytest
from flint import fmpq

from cbc_filter import Certificate, InputError, Problem, ProofError, SafetyFilter
from cbc_filter.algebra.exact import ring
from cbc_filter.certificate.claim import Frame
from cbc_filter.certificate.proof import NEGATION, Proof
from cbc_filter.synthesis.frames.symmetry import Symmetry
from cbc_filter.synthesis.sos.prover import Unproved, certify
from cbc_filter.synthesis.sos.solvers import Solver
from tests.runtime.plants import claimed

LINE = {"states": ["x"], "inputs": {"u": (-2, 2)}, "safe": "-1.01 <= x <= 1.01", "initial": "x^2 <= 0.01"}
HELD = {"hold 0": 200, "hold 0 input 0": 51}


def proved(plant, law="-x", bounds=None):
    """The certificate that `law` keeps |x| <= 1. `bounds` are constants, in thousandths."""
    problem = Problem(**LINE | plant)
    numbers = {name: ring(1).constant(fmpq(value, 1000)) for name, value in (bounds or {}).items()}
    claim = replace(claimed(problem, "1 - x^2", [law]).claim, rounding=fmpq(1, 10**5), bounds=numbers)
    return certify(problem, claim, Symmetry.none(problem).group, Solver())


def wind(size):
    return {"disturbances": {"d": (-size, size)}}


@pytest.mark.parametrize(
    ("plant", "bounds", "true", "false"),
    [
        ({"dynamics": ["u + d"]}, {}, wind(0.99), wind(1.01)),
        ({"dynamics": ["u*(1 + d)"]}, {}, wind(0.99), wind(1.01)),
        ({"dynamics": ["u + d"]}, {}, {"disturbances": {"d": (0.9, 0.9)}}, {"disturbances": {"d": (1.1, 1.1)}}),
        ({"dynamics": ["u + x/2"]}, {"noise 0": 240}, {"noise": [0.47]}, {"noise": [0.51]}),
        ({"dynamics": ["u + x/2"]}, {"noise 0": 260}, None, {"noise": [0.51]}),
        ({"dynamics": ["u + x/2"]}, {"noise 0": -1}, None, {"noise": [0.51]}),
        ({"dynamics": ["u"]}, HELD, {"dt": 0.05}, {"dt": 2.1}),
        ({"dynamics": ["u"]}, HELD | {"hold 0": -200}, None, {"dt": 2.1}),
        ({"update": ["x + u/2 + d"]}, {"landing": 700}, wind(0.3), wind(0.51)),
        ({"update": ["x + u*(0.5 + d)"]}, {"landing": 700}, wind(0.15), wind(0.51)),
        ({"update": ["x + u/2 + d*x"]}, {"landing": 700}, wind(0.3), wind(0.51)),
        ({"update": ["x + u/2 + d"]}, {"landing": 0}, None, wind(0.51)),
        ({"dynamics": ["u"]}, {}, {"input_set": "u <= 1.01"}, {"input_set": "u <= 0.99"}),
        ({"dynamics": ["u"]}, {}, {"initial": "x == 0.99"}, {"initial": "x == 1.005"}),
    ],
)
def test_a_claim_is_proved_only_while_it_is_true(plant, bounds, true, false):
    with pytest.raises((Unproved, ProofError)):
        proved(plant | false, bounds=bounds)
    if true:
        certificate = proved(plant | true, bounds=bounds)
        with pytest.raises(ProofError):
            replace(certificate, problem=Problem(**LINE | plant | false)).verify()


def test_a_noisy_continuous_filter_keeps_the_true_state_in_the_set():
    shield = SafetyFilter(proved({"dynamics": ["u"], "noise": [0.1]}, bounds={"noise 0": 60}))
    seen = np.linspace(0.9, 1.1, 41)[:, None]  # all that can be seen of x = 1
    for mode in ("relaxed", "boundary"):
        result = SafetyFilter(shield.certificate, mode=mode).detail(seen, [2.0])
        assert not result.guaranteed[1:].any()  # the same readings fit states beyond 1
        assert (result.action < 0).all()
    assert shield.detail([0.0], [0.1]).status == "passed"
    assert shield.detail([0.8], [-2.0]).status == "passed"


def rescaled(factor):
    """A true certificate whose barrier is `factor` times the usual one."""
    certificate = proved({"dynamics": ["u"], "dt": 0.05}, bounds=HELD)

    def square(each, name):
        power = each.factors.count("barrier") + each.factors.count(NEGATION) * name.startswith(("initial", "barrier"))
        return replace(each, gram=tuple(tuple(entry / factor**power for entry in row) for row in each.gram))

    proofs = {
        name: Proof(tuple(square(each, name) for each in proof.squares), proof.multiplier and proof.multiplier / factor)
        for name, proof in certificate.proofs.items()
    }
    claim = replace(certificate.claim, barrier=certificate.claim.barrier * factor)
    return Certificate(certificate.problem, claim, proofs)


@pytest.mark.parametrize("power", [-60, 60])
def test_the_barriers_scale_does_not_matter_within_the_limits(power):
    shield = SafetyFilter(rescaled(fmpq(2) ** power))
    assert 0.995 < 0.99 + 0.05 * shield([0.99], [2.0])[0] <= 1


@pytest.mark.parametrize("power", [-1400, -600, 600, 1400])
def test_a_barrier_beyond_floating_point_is_refused(power):
    with pytest.raises(InputError, match="floating point"):
        rescaled(fmpq(2) ** power).verify()


@pytest.mark.parametrize("power", [-1400, -1070, -600])
def test_a_barrier_that_underflows_lets_no_harmful_action_pass(power):
    shield = SafetyFilter(rescaled(fmpq(2) ** power), verify=False)
    assert 0.99 + 0.05 * shield([0.99], [0.3])[0] <= 1


def test_coordinates_that_floating_point_cannot_resolve_are_refused():
    certificate = proved({"dynamics": ["u"]})
    far, (y,) = fmpq(10) ** 20, ring(1).gens()
    old = certificate.claim
    shift = far / old.frame.axes[0][0]
    claim = replace(
        old,
        frame=Frame((old.frame.origin[0] - far,), old.frame.axes, 2 * shift),
        barrier=old.barrier.compose(y - shift),
        controller=(old.controller[0].compose(y - shift),),
        interior=(shift,),
    )
    with pytest.raises(InputError, match="floating point"):
        replace(certificate, claim=claim).verify()


def test_a_proof_of_nothing_is_refused():
    """The filter reads its multiplier from the proofs, so each of them must have been checked."""
    certificate = proved({"dynamics": ["u"]})
    with pytest.raises(ProofError, match="barrier at 7"):
        replace(certificate, proofs={"barrier at 7": Proof(()), **certificate.proofs}).verify()


@pytest.mark.parametrize("scale", ["1e-50", "1e50"])
def test_inputs_beyond_float32_are_refused(scale):
    plant = {"dynamics": [f"u/{scale}"], "inputs": {"u": (f"-2*{scale}", f"2*{scale}")}, "dt": 0.05}
    with pytest.raises(InputError, match="float32"):
        SafetyFilter(proved(plant, f"-{scale}*x", HELD))


@pytest.mark.parametrize(
    "plant",
    [
        {"inputs": {"u": (1e6 + 0.01, 1e6 + 0.02)}},
        {"input_set": "1 <= u <= 1 + 1e-8"},
        {"inputs": {"u": (-2, 2), "w": (-2, 2)}, "input_set": "1 <= u + w <= 1 + 1e-8"},
    ],
)
def test_an_input_set_too_thin_for_float32_is_refused(plant):
    problem = Problem(**LINE | {"dynamics": ["u"]} | plant)
    with pytest.raises(InputError, match="float32"):
        SafetyFilter(claimed(problem, "1 - x^2", ["0"] * len(problem.inputs)), verify=False)
