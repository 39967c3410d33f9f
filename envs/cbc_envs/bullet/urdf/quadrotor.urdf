<?xml version="1.0"?>
<!-- The mass and inertia are those of problems/bullet_quadrotor.toml and problems/bullet_planar_quadrotor.toml. -->
<robot name="quadrotor">
  <material name="blue"><color rgba="0.15 0.42 0.75 1"/></material>
  <link name="body">
    <inertial><mass value="1"/><inertia ixx="0.02" iyy="0.02" izz="0.035" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><box size="0.4 0.4 0.08"/></geometry></collision>
    <visual><geometry><box size="0.14 0.14 0.08"/></geometry><material name="blue"/></visual>
    <visual><origin rpy="0 0 0.7854"/><geometry><box size="0.43 0.03 0.025"/></geometry><material name="blue"/></visual>
    <visual><origin rpy="0 0 -0.7854"/><geometry><box size="0.43 0.03 0.025"/></geometry><material name="blue"/></visual>
    <visual>
      <origin xyz="0.15 0.15 0.035"/><geometry><cylinder radius="0.11" length="0.02"/></geometry><material name="blue"/>
    </visual>
    <visual>
      <origin xyz="0.15 -0.15 0.035"/><geometry><cylinder radius="0.11" length="0.02"/></geometry><material name="blue"/>
    </visual>
    <visual>
      <origin xyz="-0.15 0.15 0.035"/><geometry><cylinder radius="0.11" length="0.02"/></geometry><material name="blue"/>
    </visual>
    <visual>
      <origin xyz="-0.15 -0.15 0.035"/><geometry><cylinder radius="0.11" length="0.02"/></geometry><material name="blue"/>
    </visual>
  </link>
</robot>
