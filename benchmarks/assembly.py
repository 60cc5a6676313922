"""Check in the generated assembly that the kernels' inner loops use the processor's vector units.

`python -m benchmarks.assembly` prints a row for each kernel that works in lanes, and fails if one does not
pass. Numba cannot show the assembly of a cached kernel, so each is compiled afresh.
"""

import collections
import importlib
import platform
import re
import sys
from typing import NamedTuple

import llvmlite.binding
import networkx
import numba
from numba.extending import is_jitted

from teaser_ros import kernels
from teaser_ros.kernels.compiled import jit, simd

# A kernel works in lanes if it reads memory with one of these, or if it counts on LLVM to vectorise it.
VECTOR_LOADS = (simd.load, simd.gather, simd.equal_bytes)
LEFT_TO_LLVM = {"evidence.coincidences"}


class InstructionSet(NamedTuple):
    """Regular expressions for lines of assembly."""

    vector: str  # arithmetic or a comparison on a whole register
    scalar: str  # the same on one floating-point number
    no_return: str  # after which the next line does not run
    registers: dict  # their bits, by how they are written


_X86_ARITHMETIC = r"v?(add|sub|mul|div|sqrt|min|max|cmp\w*|u?comi|fn?m(add|sub)\d+)"
X86 = InstructionSet(
    vector=rf"({_X86_ARITHMETIC}p[sd]|v?p(add|sub|mul|madd|sad|cmp|min|max)\w+)\s",
    scalar=rf"{_X86_ARITHMETIC}s[sd]\s",
    no_return=r"(jmp|ret|ud2)",
    registers={"%zmm": 512, "%ymm": 256, "%xmm": 128},
)
_ARM_ARITHMETIC = r"(add|sub|mul|div|sqrt|abd|min\w*|max\w*|ml[as]|n?madd|n?msub|cm\w+)"
ARM = InstructionSet(
    vector=rf"f?{_ARM_ARITHMETIC}\s+v\d+\.",
    scalar=rf"f{_ARM_ARITHMETIC}\s+[sd]\d+",
    no_return=r"(b|br|ret|brk)\b(?!\.)",
    registers={".2d": 128, ".4s": 128, ".8h": 128, ".16b": 128},
)
INSTRUCTION_SETS = {"x86_64": X86, "aarch64": ARM}


class Loop(NamedTuple):
    """Counts of a loop's own instructions, without those of the loops inside it."""

    vector: int = 0
    scalar: int = 0
    bits: int = 0  # of the registers that most of its vector instructions use

    def passes(self, least_bits):
        return self.vector > self.scalar and self.bits >= least_bits


def expected_bits():
    """With AVX-512, LLVM may still prefer 256 bits for loops that it vectorises itself."""
    return 256 if llvmlite.binding.get_host_cpu_features().get("avx2") else 128


def is_kernel(value):
    return is_jitted(value) and not value.targetoptions.get("no_cpython_wrapper")


def loads_vectors(function):
    """Itself or through its helpers."""
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    return any(
        any(value is load for load in VECTOR_LOADS)
        or (is_jitted(value) and not is_kernel(value) and loads_vectors(value.py_func))
        for value in used
    )


def vector_kernels():
    for family in kernels.__all__:
        module = importlib.import_module(f"teaser_ros.kernels.compiled.{family}")
        for name, value in vars(module).items():
            if is_kernel(value) and (loads_vectors(value.py_func) or f"{family}.{name}" in LEFT_TO_LLVM):
                yield f"{family}.{name}", value


def assembly_of(kernel):
    (signature,) = kernel.signatures
    fresh = numba.njit(signature, **jit._OPTIONS)(kernel.py_func)
    return fresh.inspect_asm(signature)


def control_flow(assembly, instructions):
    """The basic blocks as a graph, each with its `lines`. A block ends at a label or a jump."""
    flow, block = networkx.DiGraph(), "start"
    flow.add_node(block, lines=[])
    for number, line in enumerate(map(str.strip, assembly.splitlines())):
        jump = re.fullmatch(r"\w[\w.]*\s+(?:.*, )?(\.LBB\w+)", line)
        if line.endswith(":"):
            flow.add_edge(block, block := line[:-1])
        elif jump or re.match(instructions.no_return, line):
            if jump:
                flow.add_edge(block, jump[1])
            if not re.match(instructions.no_return, line):
                flow.add_edge(block, number)
            flow.add_node(block := number)
        else:
            flow.nodes[block].setdefault("lines", []).append(line)
    return flow


def loops_in(flow, blocks):
    """The blocks of each loop among `blocks`, without those of the loops inside it."""
    for cycle in networkx.strongly_connected_components(flow.subgraph(blocks)):
        if len(cycle) == 1 and not flow.has_edge(*2 * list(cycle)):
            continue
        entries = {block for block in cycle if not cycle.issuperset(flow.predecessors(block))} or cycle
        inner = list(loops_in(flow, cycle - entries))
        yield from inner
        yield cycle.difference(*inner)


def busiest_loop(assembly, instructions):
    """The loop with the most vector arithmetic."""
    flow, found = control_flow(assembly, instructions), [Loop()]
    for blocks in loops_in(flow, flow.nodes):
        lines = [line for block in blocks for line in flow.nodes[block].get("lines", ())]
        widths = collections.Counter(
            max((bits for name, bits in instructions.registers.items() if name in line), default=0)
            for line in lines
            if re.match(instructions.vector, line)
        )
        scalar = sum(bool(re.match(instructions.scalar, line)) for line in lines)
        found.append(Loop(widths.total(), scalar, max(widths, key=widths.get, default=0)))
    return max(found)


def main():
    if (instructions := INSTRUCTION_SETS.get(platform.machine())) is None:
        sys.exit(f"The assembly of {platform.machine()} cannot be read; only {', '.join(INSTRUCTION_SETS)}")
    least_bits, failed, missing = expected_bits(), [], set(LEFT_TO_LLVM)
    print("| Kernel | Vector instructions in its busiest loop | Scalar ones | Bits | Target |")
    print("|---|---|---|---|---|")
    for name, kernel in vector_kernels():
        loop = busiest_loop(assembly_of(kernel), instructions)
        missing.discard(name)
        if not loop.passes(least_bits):
            failed.append(name)
        target = f"mostly vector, ≥ {least_bits} bits{' **missed**' if name in failed else ''}"
        print(f"| {name} | {loop.vector} | {loop.scalar} | {loop.bits} | {target} |", flush=True)
    if failed or missing:
        sys.exit(f"No vector loop of the full width was found in {', '.join([*failed, *missing])}")


if __name__ == "__main__":
    main()
