#include <iostream>

#include <rosidl_typesupport_cpp/service_type_support.hpp>
#include <teaser_ros_interfaces/srv/close_loop.hpp>

int main() {
  using teaser_ros_interfaces::srv::CloseLoop;
  CloseLoop::Response reply;
  reply.results.emplace_back();
  const auto &result = reply.results.front().result;
  std::cout << result.BUSY << " " << result.scale << "\n";
  // This one comes from the library, so linking is tried too.
  return rosidl_typesupport_cpp::get_service_type_support_handle<CloseLoop>() ? 0 : 1;
}
