<?xml version="1.0" encoding="UTF-8"?>
<!--
  Fast DDS for clouds of several megabytes. Set FASTRTPS_DEFAULT_PROFILES_FILE (from Kilted on,
  FASTDDS_DEFAULT_PROFILES_FILE) to this file for every process that publishes clouds, since the shared memory
  is the publisher's, and for the node.

  It opens UDP on every interface, even under ROS_LOCALHOST_ONLY=1: use fastdds_large_clouds_localhost.xml there.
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
    <!-- On every interface, for other hosts. Linux caps the buffers at net.core.wmem_max and rmem_max. -->
    <transport_descriptor>
      <transport_id>large_udp</transport_id>
      <type>UDPv4</type>
      <sendBufferSize>8388608</sendBufferSize>
      <receiveBufferSize>8388608</receiveBufferSize>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_clouds" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shared_memory</transport_id>
        <transport_id>large_udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
