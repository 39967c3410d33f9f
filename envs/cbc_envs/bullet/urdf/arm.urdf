<?xml version="1.0"?>
<!-- The masses and lengths are those of problems/bullet_arm.toml. A positive angle lifts a link. -->
<robot name="arm">
  <material name="grey"><color rgba="0.5 0.5 0.55 1"/></material>
  <material name="blue"><color rgba="0.15 0.42 0.75 1"/></material>
  <material name="teal"><color rgba="0.1 0.65 0.6 1"/></material>
  <link name="post">
    <inertial><mass value="0"/><inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial>
    <visual><origin xyz="0 0.16 1.05"/><geometry><box size="0.16 0.16 2.1"/></geometry><material name="grey"/></visual>
  </link>
  <joint name="shoulder" type="continuous">
    <parent link="post"/><child link="upper_arm"/><origin xyz="0 0 2"/><axis xyz="0 -1 0"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0.5 0 0"/><mass value="4"/><inertia ixx="0.02" iyy="0.6" izz="0.6" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0.5 0 0"/><geometry><box size="1.1 0.1 0.11"/></geometry><material name="blue"/></visual>
  </link>
  <joint name="elbow" type="continuous">
    <parent link="upper_arm"/><child link="forearm"/><origin xyz="1 0 0"/><axis xyz="0 -1 0"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0.4 0 0"/><mass value="2"/><inertia ixx="0.01" iyy="0.5" izz="0.5" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <visual><origin xyz="0.38 -0.09 0"/><geometry><box size="0.84 0.08 0.08"/></geometry><material name="teal"/></visual>
  </link>
</robot>
