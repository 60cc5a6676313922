"""The benchmark that reads the kernels' assembly can tell a vector loop from a scalar one."""

import platform

import pytest

numba = pytest.importorskip("numba")
assembly = pytest.importorskip("benchmarks.assembly")

NESTED = """
    vmulps %zmm0, %zmm0, %zmm0
.LBB0_1:
    vaddss %xmm0, %xmm1, %xmm1
.LBB0_2:
    {}
    jne .LBB0_2
    vmulss %xmm0, %xmm1, %xmm1
    jne .LBB0_1
    retq
"""


@pytest.mark.parametrize(
    ("line", "passes"),
    [
        ("vfmadd231ps %ymm0, %ymm1, %ymm2", True),
        ("vfmadd231ps %xmm0, %xmm1, %xmm2", False),
        ("vfmadd231ss %xmm0, %xmm1, %xmm2", False),
        ("vmovups %ymm0, (%rax)", False),
    ],
)
def test_only_wide_arithmetic_inside_a_loop_passes(line, passes):
    assert assembly.busiest_loop(NESTED.format(line), assembly.X86).passes(256) is passes


def test_arm_assembly_is_read_too():
    code = """
    .LBB0_1:
        fmla v0.4s, v1.4s, v2.4s
        b.eq .LBB0_2
        fadd s0, s0, s1
        cbnz x0, .LBB0_1
    .LBB0_2:
        ret
    """
    assert assembly.busiest_loop(code, assembly.ARM) == (1, 1, 128)


@pytest.mark.skipif(platform.machine() not in assembly.INSTRUCTION_SETS, reason="an unknown processor")
def test_a_compiled_loop_passes_only_if_its_steps_are_independent():
    def squares(values):
        for index in range(len(values)):
            values[index] *= values[index]

    def running_product(values):
        for index in range(1, len(values)):
            values[index] *= values[index - 1]

    instructions = assembly.INSTRUCTION_SETS[platform.machine()]
    kernels = (numba.njit("(f4[::1],)")(function) for function in (squares, running_product))
    loops = [assembly.busiest_loop(assembly.assembly_of(kernel), instructions) for kernel in kernels]
    assert [loop.passes(128) for loop in loops] == [True, False]
