cmake_minimum_required(VERSION 3.15)
project(downstream)
set(CMAKE_CXX_STANDARD 17)

find_package(ament_cmake REQUIRED)
find_package(teaser_ros_interfaces REQUIRED)

add_executable(downstream main.cpp)
target_link_libraries(downstream ${teaser_ros_interfaces_TARGETS})
install(TARGETS downstream DESTINATION bin)
ament_package()
