# Every target does its own set-up, in .work/.
.PHONY: test quick checks lint kernels demo docs accuracy calibrate paper bench localization loops soak endurance installs clean

# With ROS 2 where it can be had, and else without: the ROS tests then skip, and the demo uses the library.
with_any = if tools/with_ros $(1) true; then tools/with_ros $(1) $(2); else tools/with_python $(1) $(2); fi

test:
	@$(call with_any,test,$(MAKE) --no-print-directory checks)

# No ROS and no compiling. The released examples run each job once.
QUICK = test/io test/solver test/released test/test_layers.py test/library/test_correspondences.py \
	test/certify/test_certificate.py test/cli/test_settings.py \
	test/mapping/test_pose_graph.py test/mapping/test_robot.py

quick:
	tools/with_python test python -m ruff check .
	TEASER_BACKEND=numpy OPENBLAS_NUM_THREADS=1 tools/with_python test python -m pytest -q -n 2 --dist loadfile \
		-k "not numba and not back_ends and not ros_blocked and not pure_noise" $(QUICK) $(ARGS)

# These three run in the current environment.
checks:
	@$(MAKE) --no-print-directory -j 2 lint kernels
	python -m pytest -n 2 --dist loadfile $(ARGS)

lint:
	python -m ruff check .
	python -m mypy

kernels:
	python -c "import teaser_ros; teaser_ros.warm_up()"

demo:
	@$(call with_any,run,python examples/demo.py)
	@$(call with_any,run,python examples/robot_demo.py)

docs:
	tools/with_python run python tools/settings_page.py

accuracy:
	tools/with_python bench python -m benchmarks.accuracy $(ARGS)

calibrate:
	tools/with_python bench python -m benchmarks.calibrate $(ARGS)
ifndef ARGS
	tools/with_python bench python -m benchmarks.calibrate.rule
endif

paper:
	tools/with_python bench python -m benchmarks.paper $(ARGS)

localization:
	tools/with_python bench python -m benchmarks.localization $(ARGS)

bench:
	tools/with_python bench python -m benchmarks.speed $(ARGS)
ifndef ARGS
	tools/with_python bench python -m benchmarks.localizer_speed --rows tracking
	tools/with_python bench python -m benchmarks.assembly
endif

loops:
	tools/with_python bench python -m benchmarks.loops $(ARGS)

soak:
	tools/with_ros test python -m benchmarks.soak $(ARGS)

endurance:
	tools/with_ros test python -m benchmarks.endurance $(ARGS)

installs:
	tools/try_installs $(ARGS)

clean:
	rm -rf .work
