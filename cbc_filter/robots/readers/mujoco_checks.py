"""Refuses by name what a MuJoCo model has and a problem cannot state. A comparison with MuJoCo catches the rest."""

import copy
from typing import Any, NoReturn

import numpy as np

from cbc_filter.errors import InputError
from cbc_filter.extras import require
from cbc_filter.problem import Problem
from cbc_filter.problem.messages import listing, quote
from cbc_filter.robots.model import Robot
from cbc_filter.robots.naming import labels
from cbc_filter.robots.tree import Tree

mujoco = require("mujoco", "mujoco")
_JOINT = mujoco.mjtJoint
_TOLERANCE = 1e-6  # of the largest change of speed in a step


def _refuse(what: str, remedy: str) -> NoReturn:
    raise InputError(f"{what} cannot be modelled. {remedy}")


def geom_name(model: Any, geom: int) -> str:
    body = model.geom_bodyid[geom]
    return model.geom(geom).name or (body and model.body(body).name) or f"geom {geom}"


def require_joint_drives(model: Any) -> None:
    """Each actuator pushes one joint, in proportion to its one control."""
    for index in range(len(model.actuator_trntype)):
        kinds = {
            "transmission": (mujoco.mjtTrn(model.actuator_trntype[index]), ("JOINT", "JOINTINPARENT")),
            "activation": (mujoco.mjtDyn(model.actuator_dyntype[index]), ("NONE",)),
            "gain": (mujoco.mjtGain(model.actuator_gaintype[index]), ("FIXED",)),
            "bias": (mujoco.mjtBias(model.actuator_biastype[index]), ("NONE", "AFFINE")),
        }
        for part, (kind, known) in kinds.items():
            if (word := kind.name.partition("_")[2]) not in known:
                name = quote(model.actuator(index).name or str(index))
                _refuse(f"the {word.lower()} {part} of actuator {name}", "Use a motor or a servo on a joint.")


def require_supported(model: Any, bodies: list[int]) -> None:
    names = labels(model.joint(index).name for index in range(model.njnt))
    joints = np.flatnonzero(np.isin(model.jnt_bodyid, bodies)).tolist()
    fix = "Remove that joint, to fix the robot to the world."
    for joint in joints:
        name = quote(names[joint])
        if model.jnt_type[joint] == _JOINT.mjJNT_FREE:
            _refuse(f"a floating base (the free joint {name})", fix)
        if model.jnt_type[joint] == _JOINT.mjJNT_BALL:
            _refuse(f"the ball joint {name}", "Replace it by three hinges.")
        if _falls(model, joint):
            _refuse(f"a floating base, which only contact holds up (it falls along {name}),", fix)
        if model.jnt_actfrclimited[joint] and (model.actuator_trnid[:, 0] == joint).sum() > 1:
            _refuse(f"a force limit that several actuators of {name} share", "Limit each actuator instead.")
    if model.ntendon:
        _refuse(f"tendons ({listing([model.tendon(i).name or str(i) for i in range(model.ntendon)])})", "Remove them.")
    if active := [model.equality(i).name or str(i) for i in np.flatnonzero(model.eq_active0).tolist()]:
        _refuse(f"closed chains and other equality constraints ({listing(active)})", "Remove them.")
    if model.opt.density or model.opt.viscosity:
        _refuse("fluid forces", "Set the options density and viscosity to 0, and add a disturbance.")
    if model.body_mocapid[bodies].max() >= 0:
        _refuse("a base that is a mocap body", "Fix it to the world.")
    if np.ptp(model.body_gravcomp[[body for body in bodies if model.body_weldid[body]]]):
        _refuse("gravity compensation that differs between bodies", "Give all the same gravcomp.")
    if np.any(getattr(model, "actuator_delay", 0)):
        _refuse("an actuator's delay", "Remove it for the import, and state delay in the problem.")
    if (method := mujoco.mjtIntegrator(model.opt.integrator).name[6:]) not in ("EULER", "RK4", "IMPLICITFAST"):
        _refuse(f"the integrator {quote(method.lower())}", "Choose Euler, RK4 or implicitfast.")


def _falls(model: Any, joint: int) -> bool:
    """Whether this is a slide of the first moving body, along gravity, that nothing holds."""
    body = model.jnt_bodyid[joint]
    held = model.jnt_limited[joint] or model.jnt_stiffness[joint] or joint in model.actuator_trnid[:, 0]
    if held or model.jnt_type[joint] != _JOINT.mjJNT_SLIDE or model.body_weldid[model.body_parentid[body]]:
        return False
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    return bool(abs(data.xaxis[joint] @ model.opt.gravity) > 0.5 * np.linalg.norm(model.opt.gravity))


def require_free(model: Any, robot: Robot, tree: Tree) -> None:
    """Refuse a robot that touches itself or the fixed scene wherever its joints are."""
    data, joints = mujoco.MjData(model), [robot.joint_names.index(link.joint.name) for link in tree.links]
    welds = model.body_weldid[model.geom_bodyid]
    own = np.isin(welds, model.jnt_bodyid[joints])
    for positions in tree.sample(np.random.default_rng(0), 200):
        data.qpos[model.jnt_qposadr[joints]] = positions
        mujoco.mj_kinematics(model, data)
        mujoco.mj_collision(model, data)
        touching = [pair for pair in data.contact.geom if own[pair].any() and (own[pair] | (welds[pair] == 0)).all()]
        if not touching:
            return
    names = listing([geom_name(model, geom) for geom in touching[0]])
    _refuse(f"contact, which the robot has in every pose that was tried (as between {names}),", "Exclude that pair.")


def require_same_motion(model: Any, robot: Robot, tree: Tree, problem: Problem) -> None:
    """Compare periods of `problem` with MuJoCo's, from random states, with no contact, limit or dry friction."""
    model, rng = copy.copy(model), np.random.default_rng(0)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
    joints = [robot.joint_names.index(link.joint.name) for link in tree.links]
    places, speeds = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
    inexact = model.opt.integrator == mujoco.mjtIntegrator.mjINT_IMPLICITFAST  # while a damped servo is clipped
    if inexact and any(drive.clip and drive.bias[2] for drive in robot.drives):
        model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
        model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_EULERDAMP)
        model.dof_armature[speeds] = [link.joint.armature for link in tree.links]
    one_step = problem.integrator and type(problem.integrator)(robot.method, 1, problem.integrator.positions)
    for positions in np.clip(tree.sample(rng, 8), -1e3, 1e3):
        data = mujoco.MjData(model)
        start, action = (
            np.r_[positions, rng.normal(size=len(joints))],
            rng.uniform(problem.input_low, problem.input_high),
        )
        data.qpos[places], data.qvel[speeds], data.ctrl[:] = positions, start[len(joints) :], action
        mujoco.mj_step(model, data)
        theirs = np.r_[data.qpos[places], data.qvel[speeds]]
        assert one_step
        ours = one_step.advance(lambda x, u=action: problem.evaluate(x, u), start, float(robot.timestep))  # type: ignore[misc]
        if not (error := abs(ours - theirs)).max() <= _TOLERANCE * abs(theirs - start).max():
            raise InputError(
                f"MuJoCo moves {problem.states[error.argmax()]} otherwise than the equations do, so the model uses "
                "something that cannot be modelled, such as a plugin or a nonlinear spring or damper. Remove it."
            )
