<?xml version="1.0"?>
<package format="3">
  <name>downstream</name>
  <version>0.0.0</version>
  <description>A user's C++ package that needs the messages of teaser_ros.</description>
  <maintainer email="maintainers@teaser-ros.invalid">The teaser_ros contributors</maintainer>
  <license>MIT</license>
  <buildtool_depend>ament_cmake</buildtool_depend>
  <depend>teaser_ros</depend>
  <export>
    <build_type>ament_cmake</build_type>
  </export>
</package>
