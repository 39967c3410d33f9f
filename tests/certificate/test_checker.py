"""A certificate whose claim is false, or whose proof is damaged, is rejected with the obligation's name."""

import json
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from flint import fmpq

import cbc_envs
from cbc_filter import Certificate, ProofError
from cbc_filter.algebra.exact import ring
from cbc_filter.certificate.obligations import Kind, Obligation
from cbc_filter.certificate.proof import Proof, Square, flaw, is_positive_definite


def load(document):
    return Certificate.from_json(json.dumps(document))


def put(document, path, value):
    *parents, key = path
    for parent in parents:
        document = document[parent]
    assert document[key] != value
    document[key] = value


@pytest.mark.parametrize(
    ("path", "value", "name"),
    [
        (("dynamics", "omega"), "20*sin(theta) + gain*torque + wind", "model 1"),
        (("dynamics", "theta"), "1.001*omega", "model 0"),
        (("disturbances", "wind"), [-3, 3], "model 1"),
        (("parameters", "gain"), [1, 3.2], "model 1"),
        (("inputs", "torque"), [-1, 1], "model 1"),
        (("sets", "input"), ["torque <= 0.5"], "input row 0"),
        (("sets", "safe"), ["-0.3 <= theta <= 0.3", "theta^2 + omega^2 <= 0.5"], "safe 2"),
        (("sets", "safe"), ["-0.2 <= theta <= 0.3", "theta^2 + omega^2 <= 1"], "safe 0"),
        (("sets", "initial"), ["-0.3 <= theta <= 0.3", "-0.1 <= omega <= 0.1"], "initial"),
        (("noise", "omega"), 0.5, "rounding|noise"),
        (("dt",), 0.5, "hold"),
    ],
)
def test_a_harder_problem_is_rejected(document, path, value, name):
    put(document["problem"], path, value)
    with pytest.raises(ProofError, match=f"obligation '({name})"):
        load(document)


@pytest.mark.parametrize(
    ("path", "value", "name"),
    [
        (("rounding",), "0", "rounding"),
        (("model", "remainder", 1), "0", "model 1"),
        (("model", "box", 0), ["-1", "1"], "model"),
        (("frame", "reach"), "1/2", "reach"),
        (("frame", "axes"), [["1", "1"], ["1", "1"]], "shape"),
        (("hold_axes",), [["0"]], "shape"),
        (("barrier",), [], "nonempty"),
        (("controller",), [[]], "input"),
        (("controller",), [], "shape"),
        (("drift",), [], "barrier"),
        (("bounds", "hold 0"), [[[0, 0], "-1"]], "hold 0"),
        (("bounds", "hold 0"), [[[1, 0], "1"]], "hold 0"),
    ],
)
def test_nothing_that_the_file_states_is_trusted(document, path, value, name):
    put(document, path, value)
    with pytest.raises(ProofError, match=f"obligation '{name}"):
        load(document)


def test_every_dropped_obligation_is_named(stored):
    whole = Certificate.load(stored)
    assert len(whole.proofs) > 30
    for name in whole.proofs:
        proofs = {other: proof for other, proof in whole.proofs.items() if other != name}
        with pytest.raises(ProofError, match="has no proof") as caught:
            Certificate(whole.problem, whole.claim, proofs).verify()
        assert repr(name) in str(caught.value)


def test_an_update_map_cannot_be_made_harder():
    document = json.loads(cbc_envs.certificate("pendulum_v1").to_json())
    put(document["problem"], ("parameters", "h"), 0.06)
    with pytest.raises(ProofError, match="obligation 'model"):
        load(document)


def test_a_gram_entry_changed_in_its_last_bit_is_rejected(document):
    gram = document["proofs"]["initial"]["squares"][-1]["gram"]
    gram[0][0] = str(Fraction(gram[0][0]) + Fraction(1, 2**200))
    with pytest.raises(ProofError, match=r"'initial'.*identity"):
        load(document)


@pytest.mark.parametrize("shift", [fmpq(-1, 10**30), fmpq(0), fmpq(1, 10**30)])
def test_a_barely_indefinite_gram_matrix_proves_nothing(shift):
    """(1 + y)^2 + shift > 0 holds only for shift > 0, though the identity is exact each time."""
    (y,) = ring(1).gens()
    obligation = Obligation(Kind.AUXILIARY, "test", "", (1 + y) ** 2 + shift, {})
    square = Square((), ((0,), (1,)), ((1 + shift, fmpq(1)), (fmpq(1),)))
    verdict = flaw(obligation, Proof((Square(("not",), ((0,),), ((fmpq(1),),)), square)))
    assert verdict == (None if shift > 0 else "a Gram matrix of its proof is not positive definite")


def test_a_proof_needs_a_positive_part_and_only_what_is_given():
    (y,) = ring(1).gens()
    one, obligation = ((fmpq(1),),), Obligation(Kind.AUXILIARY, "test", "", y**2, {})
    weak = Proof((Square(("not",), ((0,),), one), Square((), ((1,),), one)))  # shows only y^2 >= 0
    assert "strictly positive" in flaw(obligation, weak)
    assert "strictly positive" in flaw(obligation, Proof(()))
    assert "not given" in flaw(obligation, Proof((Square(("barrier",), ((0,),), one),)))
    assert "not given" in flaw(obligation, Proof((Square((), ((0,),), one),), multiplier=y))


def test_definiteness_follows_the_signs_of_an_exact_factorisation():
    rng = np.random.default_rng(0)
    for _ in range(60):
        size = int(rng.integers(1, 9))
        factor = np.tril(rng.integers(-3, 4, (size, size)), -1) + np.eye(size, dtype=int)
        pivots = [fmpq(1, 10 ** int(rng.integers(12))) for _ in range(size)]
        pivots[rng.integers(size)] *= int(rng.choice([-1, 0, 1]))
        upper = tuple(
            tuple(sum(int(factor[i, k] * factor[j, k]) * pivots[k] for k in range(size)) for j in range(i, size))
            for i in range(size)
        )
        assert is_positive_definite(upper) == (min(pivots) > 0)


def test_checking_needs_no_solver(stored):
    code = (
        "import sys; from cbc_filter import Certificate; assert Certificate.load(sys.argv[1]).verified;"
        "assert not {'cvxpy', 'clarabel', 'cbc_filter.synthesis'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, stored], check=True)


def test_the_set_is_held_to_the_regions_bounds_on_single_states():
    document = json.loads(cbc_envs.certificate("double_integrator").to_json())
    document["problem"]["sets"]["region"] = ["-1 <= p <= 1", "p^2 + v^2 <= 1"]  # the disc is only a hint
    assert load(document).contains([0.0, 1.2])
    document["problem"]["sets"]["region"] = ["-1 <= p <= 1", "2*v <= 2.2"]
    with pytest.raises(ProofError, match=r"'region' fails.*2\*v <= 2\.2"):
        load(document)
