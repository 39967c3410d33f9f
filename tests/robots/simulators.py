"""Steps the real simulators beside an imported problem."""

from contextlib import contextmanager

import mujoco
import numpy as np
import pybullet
from pybullet_utils.bullet_client import BulletClient

from cbc_filter.robots import state_names


@contextmanager
def in_bullet(path, flags=pybullet.URDF_USE_INERTIA_FROM_FILE):
    """A client with the robot as its body 0, and each state's joint."""
    client = BulletClient(pybullet.DIRECT)
    try:
        client.loadURDF(str(path), useFixedBase=True, flags=flags)
        infos = [client.getJointInfo(0, joint) for joint in range(client.getNumJoints(0))]
        joints = {info[1].decode(): info[0] for info in infos if info[2] != pybullet.JOINT_FIXED}
        yield client, dict(zip(state_names(joints), joints.values(), strict=True))
    finally:
        client.disconnect()


def trials(problem, count=12):
    """Starts in the middle of the joints' ranges with inputs, made gentle enough that the period ends there too."""
    rng, n = np.random.default_rng(0), len(problem.states) // 2
    low, high = np.array([[-3.0, 3.0]] * n + [[-50.0, 50.0]] * n).T
    for row in problem.safe:
        if row.expression.free_symbols <= set(problem.state_symbols[:n]) and row.text.count(" ") == 2:
            [symbol] = row.expression.free_symbols
            if (slope := row.expression.diff(symbol)) in (1, -1):
                (low if slope > 0 else high)[problem.states.index(symbol.name)] = -slope * row.expression.subs(
                    symbol, 0
                )
    for _ in range(count):
        width = (high - low)[:n]
        x = np.r_[low[:n] + width * rng.uniform(0.3, 0.7, n), rng.uniform(-0.3, 0.3, n) * width.clip(0, 5)]
        u = rng.uniform(problem.input_low, problem.input_high)
        for _ in range(12):
            if ((low < (end := problem.step(x, u))) & (end < high)).all():
                yield x, u, end
                break
            u = np.clip(u / 5, problem.input_low, problem.input_high)


def worst(errors):
    assert errors, "no trial stayed within the joints' ranges"
    return np.max(errors)


def bullet_error(path, problem, flags=pybullet.URDF_USE_INERTIA_FROM_FILE, damping=0.0):
    errors = []
    with in_bullet(path, flags) as (client, joints):
        assert problem.states[: len(joints)] == tuple(joints)
        client.setGravity(0, 0, -9.81)
        client.setTimeStep(float(problem.dt) / problem.integrator.substeps)
        for link in range(-1, client.getNumJoints(0)):
            if damping is not None:
                client.changeDynamics(0, link, linearDamping=damping, angularDamping=damping)
        indices = list(joints.values())
        client.setJointMotorControlArray(0, indices, pybullet.VELOCITY_CONTROL, forces=[0] * len(indices))
        driven = [joints[name.rpartition("_")[0]] for name in problem.inputs]
        for x, u, end in trials(problem):
            for joint, position, speed in zip(indices, *x.reshape(2, -1), strict=True):
                client.resetJointState(0, joint, position, speed)
            for _ in range(problem.integrator.substeps):
                client.setJointMotorControlArray(0, driven, pybullet.TORQUE_CONTROL, forces=u)
                client.stepSimulation()
            theirs = np.array([state[:2] for state in client.getJointStates(0, indices)]).T.ravel()
            errors.append(abs(theirs - end).max() / abs(theirs - x).max())
    return worst(errors)


def mujoco_error(source, problem):
    """With the limits in force, and no contact."""
    model = source if isinstance(source, mujoco.MjModel) else mujoco.MjModel.from_xml_path(str(source))
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    names = state_names(model.joint(joint).name for joint in range(model.njnt))
    joints = [names.index(state) for state in problem.states[: len(problem.states) // 2]]
    places, speeds, errors = model.jnt_qposadr[joints], model.jnt_dofadr[joints], []
    for x, u, end in trials(problem):
        data = mujoco.MjData(model)
        (data.qpos[places], data.qvel[speeds]), data.ctrl = x.reshape(2, -1), u
        mujoco.mj_step(model, data, problem.integrator.substeps)
        theirs = np.r_[data.qpos[places], data.qvel[speeds]]
        errors.append(abs(theirs - end).max() / abs(theirs - x).max())
    return worst(errors)
