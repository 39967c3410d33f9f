"""One of PyBullet's own arms on a floor among obstacles, set up as its import says, and judged by Bullet alone."""

from collections import Counter
from pathlib import Path

import numpy as np
import pybullet
import pybullet_data
from pybullet_utils.bullet_client import BulletClient

from cbc_filter.obstacles import Balls, Boxes

URDFS = {"kuka_iiwa": "kuka_iiwa/model.urdf", "franka_panda": "franka_panda/panda.urdf"}
BALLS, BOXES = 7, 3


def urdf(name):
    return Path(pybullet_data.getDataPath()) / URDFS[name]


class Arm:
    def __init__(self, name, control, dt, substeps):
        self.client = client = BulletClient(pybullet.DIRECT)
        self.torque, self.substeps, self.things, self.obstacles = control == "torque", substeps, [], []
        client.setGravity(0, 0, -9.81)
        client.setTimeStep(dt / substeps)
        self.body = client.loadURDF(str(urdf(name)), useFixedBase=True, flags=pybullet.URDF_USE_INERTIA_FROM_FILE)
        self.floor = client.createMultiBody(0, client.createCollisionShape(pybullet.GEOM_PLANE))
        infos = [client.getJointInfo(self.body, k) for k in range(client.getNumJoints(self.body))]
        for link in range(-1, len(infos)):
            client.changeDynamics(self.body, link, linearDamping=0, angularDamping=0)
        moving = [info for info in infos if info[2] != pybullet.JOINT_FIXED]
        self.joints, self.hand = [info[0] for info in moving], moving[6][0]
        self.damping, _, self.low, self.high, self.effort, self.top = np.array([info[6:12] for info in moving]).T
        if self.torque:
            client.setJointMotorControlArray(self.body, self.joints, pybullet.VELOCITY_CONTROL, forces=0 * self.top)
        else:
            client.setPhysicsEngineParameter(numSolverIterations=1000, solverResidualThreshold=0)
        self.ever = self._neighbours()

    def furnish(self, rng):
        """Ten new obstacles within reach."""
        for thing in self.things:
            self.client.removeBody(thing)
        bearing, reach = rng.uniform(-np.pi, np.pi, BALLS + BOXES), rng.uniform(0.35, 0.8, BALLS + BOXES)
        places = np.column_stack([reach * np.cos(bearing), reach * np.sin(bearing), rng.uniform(0.1, 1, len(reach))])
        radii, halves = rng.uniform(0.04, 0.1, BALLS), rng.uniform(0.03, 0.1, (BOXES, 3))
        shapes = [self.client.createCollisionShape(pybullet.GEOM_SPHERE, radius=radius) for radius in radii]
        shapes += [self.client.createCollisionShape(pybullet.GEOM_BOX, halfExtents=half) for half in halves]
        self.things = [self.client.createMultiBody(0, shape, -1, at) for shape, at in zip(shapes, places, strict=True)]
        self.obstacles = [Balls(places[:BALLS], radii), Boxes(places[BALLS:] - halves, places[BALLS:] + halves)]

    def place(self, pose):
        for joint, position in zip(self.joints, pose, strict=True):
            self.client.resetJointState(self.body, joint, position, 0)

    def joint_states(self):
        return np.array([each[:2] for each in self.client.getJointStates(self.body, self.joints)]).T

    def state(self):
        return self.joint_states().ravel() if self.torque else self.joint_states()[0]

    def hand_place(self):
        return np.array(self.client.getLinkState(self.body, self.hand, computeForwardKinematics=True)[4])

    def step(self, action):
        """One period. Returns what went wrong after any of its physics steps."""
        client, faults = self.client, Counter()
        if not self.torque:
            client.setJointMotorControlArray(self.body, self.joints, pybullet.VELOCITY_CONTROL, targetVelocities=action)
        for _ in range(self.substeps):
            if self.torque:
                client.setJointMotorControlArray(self.body, self.joints, pybullet.TORQUE_CONTROL, forces=action)
            client.stepSimulation()
            pose, speeds = self.joint_states()
            broken = (pose < self.low) | (pose > self.high) | (abs(speeds) > self.top * (1 + 1e-9))
            touching = any(each[8] <= 0 and each[3] >= 0 for each in client.getContactPoints(self.body))
            faults |= Counter(limits=int(broken.any()), contacts=int(touching))
        return faults | Counter(itself=int(bool(self._touching_itself() - self.ever)))

    def towards(self, target):
        """A controller that is blind to obstacles: joint speeds, or computed torques that track them."""
        pose, speeds = self.joint_states()
        wanted = 4 * (target - pose)
        wanted /= max((abs(wanted) / np.minimum(0.8 * self.top, 2)).max(), 1)
        if not self.torque:
            return wanted
        torques = self.client.calculateInverseDynamics(self.body, [*pose], [*speeds], [*(16 * (wanted - speeds))])
        return np.clip(torques + self.damping * wanted, -self.effort, self.effort)

    def _touching_itself(self):
        points = self.client.getClosestPoints(self.body, self.body, 0)
        return {each[3:5] for each in points if each[3] < each[4]}

    def _neighbours(self):
        """Links that share a joint, whose shapes overlap there."""
        parents = {k: self.client.getJointInfo(self.body, k)[16] for k in range(self.client.getNumJoints(self.body))}

        def mover(link):
            return link if link < 0 or link in self.joints else mover(parents[link])

        def above(link):
            return mover(parents[mover(link)]) if mover(link) >= 0 else None

        links = [-1, *parents]
        return {(a, b) for a in links for b in links if mover(a) in (mover(b), above(b)) or above(a) == above(b)}
