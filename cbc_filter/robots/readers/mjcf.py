"""Reads the model that MuJoCo's own compiler made."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cbc_filter.algebra.numeric import Array
from cbc_filter.errors import InputError
from cbc_filter.extras import require
from cbc_filter.problem.messages import listing, quote
from cbc_filter.robots.clearance import solids
from cbc_filter.robots.model import Drive, Frame, Joint, Mass, Plane, Range, Robot, Solid, placed
from cbc_filter.robots.naming import labels
from cbc_filter.robots.options import Options, whole_steps
from cbc_filter.robots.readers import mujoco_checks
from cbc_filter.robots.tree import motion

mujoco = require("mujoco", "mujoco")
_GEOM, _INTEGRATOR = mujoco.mjtGeom, mujoco.mjtIntegrator
_STAGE_ROOM = 0.005  # of a range, at each end: the stages of RK4 reach a little past the states that it returns


def read_mjcf(model: Any, name: str, options: Options, period: Fraction | None = None) -> Robot:
    """`period` is the default for the problem's."""
    bodies, loose = _robot_bodies(model)
    mujoco_checks.require_supported(model, bodies)
    reader = _Reader(model, bodies, options)
    timestep = Fraction(model.opt.timestep).limit_denominator(10**9)
    substeps = whole_steps(options.dt or period, timestep)
    notes = [
        f"The model is MuJoCo's, with {substeps} step{'s' * (substeps > 1)} of {float(timestep):g} s in each period."
    ]
    if loose:
        notes.append(f"Loose objects are left out: {listing(loose)}.")
    planes, touched = reader.surroundings()
    if touched:
        notes.append(f"Contact is not modelled: the equations hold while the robot does not touch {listing(touched)}.")
    drives = [reader.drive(index) for index in range(model.nu)]
    if model.opt.integrator == _INTEGRATOR.mjINT_IMPLICITFAST and any(d.clip and d.bias[2] for d in drives):
        notes.append("While a servo is at its force limit, MuJoCo's step differs. Measure that with conformance.")
    frames = reader.frames(drives)
    lifted = model.body_gravcomp[[body for body in bodies if model.body_weldid[body]]].max()
    return Robot(
        name=name,
        frames=frames,
        drives=drives,
        joint_names=reader.joint_names,
        gravity=model.opt.gravity * (1 - lifted) * reader.enabled("GRAVITY"),
        method="rk4" if model.opt.integrator == _INTEGRATOR.mjINT_RK4 else "semi-implicit",
        timestep=timestep,
        substeps=substeps,
        planes=planes,
        may_touch=reader.may_touch,
        from_mujoco=True,
        notes=notes,
    )


def _robot_bodies(model: Any) -> tuple[list[int], list[str]]:
    """The bodies of each tree that an actuator drives, with those that carry it; and the names of the other trees."""
    mujoco_checks.require_joint_drives(model)
    tops = list(range(model.nbody))  # the first moving body on the way from the world
    for body in range(1, model.nbody):
        if model.body_weldid[parent := model.body_parentid[body]]:
            tops[body] = tops[parent]
    moving = {tops[body] for body in model.jnt_bodyid}
    if not moving:
        raise InputError(
            "it has no joint that moves, so there is nothing to control. Give it to a filter as an obstacle."
        )
    driven = {tops[body] for body in model.jnt_bodyid[model.actuator_trnid[:, 0]]} or moving
    roots = {model.body_rootid[body] for body in driven}
    bodies = [b for b in range(1, model.nbody) if model.body_rootid[b] in roots and tops[b] not in moving - driven]
    return bodies, [model.body(body).name or f"body {body}" for body in sorted(moving - driven)]


def _pose(position: Array, quaternion: Array) -> Array:
    return placed(position, Rotation.from_quat(np.roll(quaternion, -1)).as_matrix())


class _Reader:
    def __init__(self, model: Any, bodies: list[int], options: Options) -> None:
        self.model, self.bodies, self.options = model, bodies, options
        self.joint_names = labels(model.joint(index).name for index in range(model.njnt))
        self.pairs = {frozenset(pair) for pair in zip(model.pair_geom1, model.pair_geom2, strict=True)}

    def enabled(self, feature: str) -> bool:
        return not self.model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{feature}", 0))

    def frames(self, drives: list[Drive]) -> list[Frame]:
        """For each body, a frame for each of its joints, then its own, then one for each of its sites."""
        model, frames, homes = self.model, list[Frame](), {0: -1}
        for body in self.bodies:
            name, parent = model.body(body).name, homes[model.body_parentid[body]]
            pose = _pose(model.body_pos[body], model.body_quat[body])
            for index in np.flatnonzero(model.jnt_bodyid == body).tolist():
                joint, anchor = self.joint(index, drives), model.jnt_pos[index]
                start = motion(joint, -model.qpos0[model.jnt_qposadr[index]])
                frames.append(Frame(name or joint.name, parent, pose @ placed(anchor) @ start, joint))
                parent, pose = len(frames) - 1, placed(-anchor)
            mass = Mass(model.body_mass[body], np.zeros(3), np.diag(model.body_inertia[body]))
            mass = mass.moved(_pose(model.body_ipos[body], model.body_iquat[body]))
            geoms = [geom for geom in np.flatnonzero(model.geom_bodyid == body).tolist() if self.collides(geom)]
            parts = tuple(self.solid(geom) for geom in geoms if self.options.balls and not self.is_plane(geom))
            homes[body] = len(frames)
            frames.append(Frame(name, parent, pose, None, (mass,), parts))
            for site in np.flatnonzero(model.site_bodyid == body).tolist():
                frames.append(Frame(model.site(site).name, homes[body], placed(model.site_pos[site])))
        return frames

    def joint(self, index: int, drives: list[Drive]) -> Joint:
        model, dof, name = self.model, self.model.jnt_dofadr[index], self.joint_names[index]
        damping = model.dof_damping[dof] * (self.enabled("DAMPER") and self.enabled("PASSIVE"))
        implicit = 0.0  # the damping that the integrator takes at the step's end, which acts as inertia
        if model.opt.integrator == _INTEGRATOR.mjINT_IMPLICITFAST:
            implicit = damping - sum(drive.bias[2] for drive in drives if drive.joint == name)
        elif model.opt.integrator == _INTEGRATOR.mjINT_EULER:
            implicit = damping * self.enabled("EULERDAMP")
        return Joint(
            name=name,
            slide=model.jnt_type[index] == mujoco.mjtJoint.mjJNT_SLIDE,
            axis=model.jnt_axis[index].copy(),
            range=self.span(index),
            damping=damping,
            armature=model.dof_armature[dof] + model.opt.timestep * implicit,
            stiffness=model.jnt_stiffness[index] * (self.enabled("SPRING") and self.enabled("PASSIVE")),
            rest=model.qpos_spring[model.jnt_qposadr[index]],
            friction=model.dof_frictionloss[dof] * (self.enabled("FRICTIONLOSS") and self.enabled("CONSTRAINT")),
        )

    def span(self, index: int) -> Range | None:
        """The part of a joint's range in which its soft limit gives no force."""
        model = self.model
        if not model.jnt_limited[index]:
            return None
        low, high = model.jnt_range[index]
        room = model.jnt_margin[index] + _STAGE_ROOM * (high - low) * (model.opt.integrator == _INTEGRATOR.mjINT_RK4)
        if 2 * room >= high - low:
            raise InputError(f"the margin of joint {quote(self.joint_names[index])} fills its range. Make it smaller.")
        return low + room, high - room

    def drive(self, index: int) -> Drive:
        model, joint = self.model, self.model.actuator_trnid[index, 0]
        gear = model.actuator_gear[index, 0]
        constant, stiffness, damping = model.actuator_biasprm[index, :3] * bool(model.actuator_biastype[index])
        clips = [sorted(gear * model.actuator_forcerange[index])] if model.actuator_forcelimited[index] else []
        if model.jnt_actfrclimited[joint]:
            clips.append(model.jnt_actfrcrange[joint])
        drive = Drive(
            name=model.actuator(index).name,
            joint=self.joint_names[joint],
            range=tuple(model.actuator_ctrlrange[index]) if model.actuator_ctrllimited[index] else None,
            gain=gear * model.actuator_gainprm[index, 0],
            bias=(gear * constant, gear**2 * stiffness, gear**2 * damping),
            clip=(max(low for low, _ in clips), min(high for _, high in clips)) if clips else None,
        )
        if drive.clip and drive.gain and not any(drive.bias):  # a narrower input gives the same forces, with no kink
            low, high = sorted(end / drive.gain for end in drive.clip)
            least, most = drive.range or (low, high)
            return replace(drive, range=(max(low, least), min(high, most)), clip=None)
        return drive

    def collides(self, geom: int) -> bool:
        model = self.model
        return bool(model.geom_contype[geom] or model.geom_conaffinity[geom] or any(geom in p for p in self.pairs))

    def is_plane(self, geom: int) -> bool:
        return bool(self.model.geom_type[geom] == _GEOM.mjGEOM_PLANE)

    def may_touch(self, first: int, second: int) -> bool:
        """Whether MuJoCo looks for contact between two geoms."""
        model = self.model
        if not (self.enabled("CONTACT") and self.enabled("CONSTRAINT")):
            return False
        if frozenset((first, second)) in self.pairs:
            return True
        low, high = sorted(map(int, model.geom_bodyid[[first, second]]))
        upper, lower = model.body_weldid[[low, high]]
        joined = upper == lower or (upper and model.body_weldid[model.body_parentid[lower]] == upper)
        masks = model.geom_contype[[first, second]] & model.geom_conaffinity[[second, first]]
        return bool(masks.any() and not joined and (low << 16) + high not in model.exclude_signature)

    def solid(self, geom: int) -> Solid:
        model = self.model
        kind, size, rounding = model.geom_type[geom], model.geom_size[geom], 0.0
        if kind == _GEOM.mjGEOM_SPHERE:
            points, rounding = np.zeros((1, 3)), size[0]
        elif kind == _GEOM.mjGEOM_CAPSULE:
            points, rounding = solids.segment(size[1]), size[0]
        elif kind == _GEOM.mjGEOM_CYLINDER:
            points = solids.cylinder(size[0], size[1])
        elif kind == _GEOM.mjGEOM_ELLIPSOID:
            points = solids.ellipsoid(size)
        elif kind == _GEOM.mjGEOM_MESH:
            mesh = model.geom_dataid[geom]
            points = solids.corners(
                model.mesh_vert[model.mesh_vertadr[mesh] :][: model.mesh_vertnum[mesh]].astype(float)
            )
        else:
            points = solids.box(model.geom_aabb[geom, 3:]) + model.geom_aabb[geom, :3]
        solid = Solid(points, rounding + model.geom_margin[geom], int(geom))
        return solid.moved(_pose(model.geom_pos[geom], model.geom_quat[geom]))

    def surroundings(self) -> tuple[list[Plane], list[str]]:
        """The fixed planes that the robot can touch, and the names of all else that it can."""
        model, data = self.model, mujoco.MjData(self.model)
        mujoco.mj_kinematics(model, data)
        inside = np.isin(model.geom_bodyid, self.bodies) & (model.geom_type != int(_GEOM.mjGEOM_PLANE))
        own = [geom for geom in np.flatnonzero(inside).tolist() if model.body_weldid[model.geom_bodyid[geom]]]
        planes, others = [], []
        for geom in np.flatnonzero(~inside).tolist():
            if any(self.may_touch(geom, part) for part in own):
                name = mujoco_checks.geom_name(model, geom)
                if self.is_plane(geom) and self.options.balls and self.options.floor is True:
                    normal = data.geom_xmat[geom, 2::3].copy()
                    planes.append(Plane(name, normal, normal @ data.geom_xpos[geom] + model.geom_margin[geom], geom))
                else:
                    others.append(name)
        return planes, list(dict.fromkeys(others))
