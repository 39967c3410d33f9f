<?xml version="1.0"?>
<!-- A robot with the masses, inertias, track, wheels and caster of a TurtleBot3 Burger. Its origin is the middle of the
     axle. The centre of mass is an estimate, and so is the inertia that the gears add to a wheel. A tyre touches as a
     ball does, at one point, so it is wider than it looks. -->
<robot name="wheeled">
  <material name="blue"><color rgba="0.15 0.42 0.75 1"/></material>
  <material name="dark"><color rgba="0.12 0.12 0.14 1"/></material>
  <link name="chassis">
    <inertial>
      <origin xyz="-0.025 0 0.03"/><mass value="0.94"/>
      <inertia ixx="0.0032" iyy="0.0031" izz="0.003" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision><origin xyz="-0.032 0 0.068"/><geometry><cylinder radius="0.07" length="0.18"/></geometry></collision>
    <visual>
      <origin xyz="-0.032 0 0.05"/><geometry><cylinder radius="0.07" length="0.143"/></geometry><material name="blue"/>
    </visual>
  </link>
  <link name="left_wheel">
    <inertial><mass value="0.0285"/><inertia ixx="2e-4" iyy="2e-4" izz="2e-4" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.033"/></geometry></collision>
    <visual>
      <origin rpy="1.5708 0 0"/><geometry><cylinder radius="0.033" length="0.018"/></geometry><material name="dark"/>
    </visual>
  </link>
  <link name="right_wheel">
    <inertial><mass value="0.0285"/><inertia ixx="2e-4" iyy="2e-4" izz="2e-4" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.033"/></geometry></collision>
    <visual>
      <origin rpy="1.5708 0 0"/><geometry><cylinder radius="0.033" length="0.018"/></geometry><material name="dark"/>
    </visual>
  </link>
  <link name="caster">
    <inertial><mass value="0.005"/><inertia ixx="1e-7" iyy="1e-7" izz="1e-7" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.005"/></geometry></collision>
    <visual>
      <origin xyz="0.064 0 0.168"/><geometry><cylinder radius="0.035" length="0.035"/></geometry><material name="dark"/>
    </visual>
  </link>
  <joint name="left" type="continuous">
    <parent link="chassis"/><child link="left_wheel"/><origin xyz="0 0.08 0"/><axis xyz="0 1 0"/>
  </joint>
  <joint name="right" type="continuous">
    <parent link="chassis"/><child link="right_wheel"/><origin xyz="0 -0.08 0"/><axis xyz="0 1 0"/>
  </joint>
  <joint name="caster" type="fixed"><parent link="chassis"/><child link="caster"/><origin xyz="-0.081 0 -0.028"/></joint>
</robot>
