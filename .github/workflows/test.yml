name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ros:
    strategy:
      fail-fast: false
      matrix:
        distro: [humble, jazzy, kilted]
    runs-on: ubuntu-latest
    timeout-minutes: 40
    container:
      image: ros:${{ matrix.distro }}
      # Fast DDS's shared memory outgrows Docker's default of 64 MB.
      options: --shm-size=1g
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - name: Install what package.xml names
        run: |
          apt-get update
          apt-get install --yes --no-install-recommends python3-venv
          rosdep update --rosdistro "$ROS_DISTRO"
          rosdep install --from-paths . --ignore-src --rosdistro "$ROS_DISTRO" --default-yes
      - name: Build and run the demos on apt's packages alone
        run: |
          # shellcheck source=/dev/null
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          mkdir -p "$RUNNER_TEMP/workspace"
          cd "$RUNNER_TEMP/workspace"
          colcon build --base-paths "$GITHUB_WORKSPACE"
          # shellcheck source=/dev/null
          source install/setup.bash
          python3 "$GITHUB_WORKSPACE/examples/demo.py" | grep "Heard on /tf"
          python3 "$GITHUB_WORKSPACE/examples/robot_demo.py"
      # The real data is not in the repository, so the tests that need it skip here.
      - name: Lint and test
        run: |
          # shellcheck source=/dev/null
          source "/opt/ros/$ROS_DISTRO/setup.bash"
          tools/with_ros test make checks
