"""The certificate's JSON form, which docs/certificate-format.md describes. Reading checks types and sizes only."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from flint import fmpq

from cbc_filter.algebra.exact import terms
from cbc_filter.certificate.claim import Claim, Frame, Model
from cbc_filter.certificate.havens.checker import MOST_HAVENS
from cbc_filter.certificate.havens.claim import Halt, Havens, Loop, Roaming, Rotation
from cbc_filter.certificate.proof import Proof, Square
from cbc_filter.certificate.reader import Node, root_of
from cbc_filter.certificate.tubes.motion import MOST_GROUPS
from cbc_filter.problem import Problem, caps

FORMAT = "cbc-filter certificate"
VERSION = 2


def encode(
    problem: Problem, claim: Claim | None, proofs: Mapping[str, Proof], info: Mapping[str, Any], havens: Havens | None
) -> str:
    """In the oldest version that can hold it, so that as many releases as possible read it."""
    document: dict[str, Any] = {
        "format": FORMAT,
        "version": 2 if havens else 1,
        "problem": problem.to_dict(),
        "info": dict(info),
    }
    if havens:
        each = [{"kind": type(haven).__name__.lower(), **vars(haven)} for haven in havens.each]
        document |= {"pieces": havens.pieces, "groups": havens.groups, "havens": each}
    lines = [f"{json.dumps(key)}: {_dump(value)}" for key, value in (document | _claim_table(claim)).items()]
    if claim:
        entries = ",\n".join(f"  {json.dumps(name)}: {_dump(proof)}" for name, proof in proofs.items())
        lines.append('"proofs": {\n' + entries + "\n}")
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _claim_table(claim: Claim | None) -> dict[str, Any]:
    if claim is None:
        return {"barrier": None}
    model, frame = claim.model, claim.frame
    return {
        "model": {"box": model.box, "field": model.field, "channels": model.channels, "remainder": model.remainder},
        "frame": {"origin": frame.origin, "axes": frame.axes, "reach": frame.reach},
        "barrier": claim.barrier,
        "controller": claim.controller,
        "drift": claim.drift,
        "rounding": claim.rounding,
        "hold_axes": claim.hold_axes,
        "interior": claim.interior,
        "bounds": dict(claim.bounds),
    }


def _dump(value: Any) -> str:
    return json.dumps(value, default=_plain, separators=(",", ":"))


def _plain(value: Any) -> Any:
    if isinstance(value, fmpq):
        return str(value)
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Rotation | Roaming):
        return vars(value)
    if isinstance(value, Proof):
        return {"squares": value.squares, "multiplier": value.multiplier}
    if isinstance(value, Square):
        return {"factors": value.factors, "basis": value.basis, "gram": value.gram}
    return list(terms(value).items())


def decode(text: str) -> tuple[Problem, Claim | None, dict[str, Proof], dict[str, Any], Havens | None]:
    """Raises `InputError`, naming the place, for anything but a well-formed certificate."""
    root = root_of(text, "certificate", FORMAT, VERSION, "Make one with `cbc-filter synthesize`.")
    version = root["version"].of(int)
    if len(json.dumps(root["problem"].of(dict), ensure_ascii=False)) > 2 * caps.FILE_BYTES:
        raise root["problem"].wrong("within the limit on the size of a problem")
    problem = Problem.from_dict(root["problem"].value)
    n, m = len(problem.states), len(problem.inputs)
    havens = _havens(root) if version > 1 else None
    if havens and root["barrier"].value is None:
        return problem, None, {}, root["info"].of(dict), havens
    claim = _claim(root, n, m)
    proofs = {name: root["proofs"][name].proof(n) for name in root["proofs"].of(dict)}
    return problem, claim, proofs, root["info"].of(dict), havens


def _claim(root: "Node", n: int, m: int) -> Claim:
    model, frame = root["model"], root["frame"]
    return Claim(
        model=Model(
            box=model["box"].each(Node.interval),
            field=model["field"].polys(n + m),
            channels=model["channels"].each(lambda channel: channel.polys(n + m)),
            remainder=model["remainder"].vector(),
        ),
        frame=Frame(frame["origin"].vector(), frame["axes"].matrix(), frame["reach"].number()),
        barrier=root["barrier"].poly(n),
        controller=root["controller"].polys(n),
        drift=root["drift"].polys(n),
        rounding=root["rounding"].number(),
        hold_axes=root["hold_axes"].matrix(),
        interior=root["interior"].vector(),
        bounds={name: root["bounds"][name].poly(n) for name in root["bounds"].of(dict)},
    )


def _havens(root: Node) -> Havens:
    groups = root["groups"].of(int) if "groups" in root.value else MOST_GROUPS
    return Havens(root["pieces"].of(int), root["havens"].each(_haven, MOST_HAVENS), groups)


def _haven(node: "Node") -> Loop | Halt:
    if node["kind"].value == "halt":
        speeds = node["speeds"].indices()
        rest, command, gain, basis, domain = (
            node[key].doubles() for key in ("rest", "command", "gain", "basis", "domain")
        )
        return Halt(
            rest, command, speeds, gain, basis if speeds else np.zeros((0, 0)), node["signed"].indices(), domain
        )
    if node["kind"].value != "loop":
        raise node["kind"].wrong('"halt" or "loop"')
    turn, roams = node["rotation"], node["roaming"] if node.value.get("roaming") is not None else None
    return Loop(
        **{key: node[key].doubles() for key in ("references", "commands", "gains", "basis", "reach")},
        periods=node["periods"].of(int),
        rotation=None
        if turn.value is None
        else Rotation(turn["angle"].of(int), turn["states"].index_pairs(), turn["disturbances"].index_pairs()),
        laps=node["laps"].of(int),
        roaming=None if roams is None else Roaming(roams["speeds"].indices(), roams["response"].doubles()),
    )
