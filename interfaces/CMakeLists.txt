cmake_minimum_required(VERSION 3.15)
project(teaser_ros_interfaces)

find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
set(uses diagnostic_msgs geometry_msgs rcl_interfaces sensor_msgs std_msgs)
foreach(package IN LISTS uses)
  find_package(${package} REQUIRED)
endforeach()

file(GLOB definitions RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${definitions} DEPENDENCIES ${uses})

ament_export_dependencies(rosidl_default_runtime)
ament_package()
