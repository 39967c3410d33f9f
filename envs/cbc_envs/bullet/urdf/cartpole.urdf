<?xml version="1.0"?>
<!-- The masses and lengths are those of problems/bullet_cartpole.toml. A lower limit above the upper means no stop. -->
<robot name="cartpole">
  <material name="grey"><color rgba="0.5 0.5 0.55 1"/></material>
  <material name="blue"><color rgba="0.15 0.42 0.75 1"/></material>
  <material name="teal"><color rgba="0.1 0.65 0.6 1"/></material>
  <link name="rail">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><origin xyz="0 0 0.4"/><geometry><box size="12 0.04 0.04"/></geometry><material name="grey"/></visual>
  </link>
  <joint name="slide" type="prismatic">
    <parent link="rail"/><child link="cart"/><origin xyz="0 0 0.4"/><axis xyz="1 0 0"/>
    <limit lower="1" upper="-1" effort="1000" velocity="100"/>
  </joint>
  <link name="cart">
    <inertial><mass value="1"/><inertia ixx="0.005" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><geometry><box size="0.34 0.2 0.16"/></geometry><material name="blue"/></visual>
  </link>
  <joint name="hinge" type="continuous">
    <parent link="cart"/><child link="pole"/><axis xyz="0 1 0"/>
  </joint>
  <link name="pole">
    <inertial>
      <origin xyz="0 0 0.5"/><mass value="0.12"/><inertia ixx="0.01" iyy="0.01" izz="0.0001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0 -0.13 0.5"/><geometry><box size="0.05 0.05 1"/></geometry><material name="teal"/></visual>
  </link>
</robot>
