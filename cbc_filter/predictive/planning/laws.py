"""The commands that the planner suggests, one period at a time."""

import numpy as np

from cbc_filter.algebra.numeric import Array
from cbc_filter.certificate.tubes.motion import SIGNAL
from cbc_filter.predictive.checking.havens import locate, placed, turned
from cbc_filter.predictive.planning.records import Proposal
from cbc_filter.predictive.planning.tuning import Tuning

_PROJECTIONS = 30


def suggest(
    tuning: Tuning, proposal: Proposal, k: int, centre: Array, widths: Array, command: Array, gain: Array
) -> None:
    """The checker's question: what to command in period k, with the tube's centre where it is."""
    model, aims, h, size = tuning.model, tuning.aims, proposal.haven, tuning.model.size
    law = brake(tuning, proposal, centre)
    if k > 0:
        row = np.zeros(model.rows)
        for j in range(model.m):
            row[:size] = aims.gains[h, 0, j]
            gain[j] = turned(aims, h, proposal.place.cos, proposal.place.sin, row)[:size]
    if k < proposal.lead:
        command[:] = proposal.first
        if k == 0:
            return
    elif k < proposal.count:
        command[:] = proposal.path[k, size:] + gain @ (centre - proposal.path[k])[:size]
    else:
        command[:] = law
    command[:] = gently(tuning, h, command, law)
    if model.faces:
        admit(tuning, command, 1.5 * widths[size:])


def brake(tuning: Tuning, proposal: Proposal, point: Array) -> Array:
    """The braking law at a point over a tube's rows. It leaves the nearest place in `proposal.place`."""
    aims, h, place, size = tuning.aims, proposal.haven, proposal.place, tuning.model.size
    locate(tuning.model, aims, h, point, place)
    reference = placed(aims, h, place, aims.references[h, 0])
    return reference[size:] + tuning.brakes[h] @ turned(aims, h, place.cos, -place.sin, point - reference)[:size]


def gently(tuning: Tuning, h: int, command: Array, law: Array) -> Array:
    return np.where(tuning.gentle[h] * (law - command) > 0, law, command)


def admit(tuning: Tuning, command: Array, spare: Array) -> None:
    """Move a command to about the nearest point of the input set that has `spare` room around it."""
    model = tuning.model
    if model.faces:
        values, slopes = np.empty(model.faces), np.empty((model.m, model.faces))
        room = spare + 4 * SIGNAL * np.maximum(abs(model.low), abs(model.high))
        far = (abs(command - (model.low + model.high) / 2) / (model.high - model.low)).max()
        if far > 4:  # keep its direction, and spare the steps
            command[:] = (model.low + model.high) / 2 + (command - (model.low + model.high) / 2) * (4 / far)
        for attempt in range(_PROJECTIONS):
            if attempt > _PROJECTIONS // 3:
                command[:] = np.minimum(np.maximum(command, model.low), model.high)
            tuning.faces_at(command, values, slopes)
            needs, lengths = np.zeros(model.faces), np.zeros(model.faces)
            for j in range(model.m):
                needs += abs(slopes[j]) * room[j]
                lengths += slopes[j] * slopes[j]
            depth = (values - needs) / np.sqrt(lengths + 1e-300)
            if depth.min() >= 0 and min((command - model.low).min(), (model.high - command).min()) >= 0:
                return
            command += slopes @ np.where(
                depth <= min(depth.min(), 0.0), (1.25 * needs - values) / (lengths + 1e-300), 0.0
            )
    command[:] = np.minimum(np.maximum(command, model.low), model.high)
