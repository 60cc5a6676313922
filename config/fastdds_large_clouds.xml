<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS for clouds of several megabytes. Set FASTRTPS_DEFAULT_PROFILES_FILE (from Kilted on,
  FASTDDS_DEFAULT_PROFILES_FILE) to this file for every process that publishes clouds, since the shared memory
  is the publisher's, and for the node.

  It names no network transport, so ROS alone decides which interfaces are used. To keep to this machine, ROS
  turns the built-in transports off, but it never removes one that a profile has added.
-->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <!-- The default segment of 0.5 MB is overwritten before a reader has had a whole cloud. -->
    <transport_descriptor>
      <transport_id>large_shared_memory</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
      <port_queue_capacity>2048</port_queue_capacity>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <!-- For the built-in transports: UDP gets these buffers, and shared memory twice as much. -->
      <sendSocketBufferSize>8388608</sendSocketBufferSize>
      <listenSocketBufferSize>8388608</listenSocketBufferSize>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
