"""A program's LLVM text: the choices that a processor calls for, and the passes."""

from dataclasses import dataclass, replace

from gpuint.compiler.cpu import avx512
from gpuint.compiler.cpu.blocks import BlockWriter
from gpuint.compiler.cpu.llvm import INT64
from gpuint.compiler.cpu.phases import cut_into_phases
from gpuint.compiler.ir.builder import Target
from gpuint.compiler.ir.ops import is_long
from gpuint.compiler.lower import lower, recurring
from gpuint.compiler.program import Program

OPERAND_REGISTERS = 5  # those that a matrix product needs beside its sums


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str
    instructions: str
    vector_bytes: int
    registers: int

    def lanes(self, program: Program) -> int:
        """Points at a time: several registers' worth, so that one's latency hides behind the others.

        Long operations and Philox have work enough in four, and would spill with eight.
        """
        nodes = program.graph.nodes
        light = sum(n.size for n in nodes if is_long(n.op)) <= 1 and all(n.op != "grouped" for n in nodes)
        return min(32, (8 if light else 4) * self.vector_bytes // program.graph.real.itemsize)


def _target(program: Program, processor: Processor) -> Target:
    vector_registers = max(processor.lanes(program) * program.graph.real.itemsize // processor.vector_bytes, 1)
    return Target(
        "llvm",
        INT64,
        accumulators=max((processor.registers - OPERAND_REGISTERS) // vector_registers, 1),
        called=recurring(program),
        # It ends a long chain, which the rest of its loop would wait for. Whole arrays of its small words cost little.
        breaks_after=("reverse_bits",),
        groups_apart=True,
    )


def source(program: Program, processor: Processor) -> tuple[str, int]:
    """The kernel's text, and the bytes of scratch memory that it needs."""
    target, kind = _target(program, processor), BlockWriter
    if processor.instructions == "AVX-512":  # loops stay whole, as phases have been tuned on narrower vectors only
        target = replace(target, formulas=avx512.FORMULAS, breaks_after=(*target.breaks_after, "normal_quantile"))
        routine, kind = lower(program, target), avx512.AVX512Writer
    else:
        routine = lower(program, target)
        routine = replace(routine, body=cut_into_phases(routine.body))
    writer = kind(program.graph.real, processor.lanes(program), processor.vector_bytes, processor.registers)
    return writer.kernel(routine, program.layout), writer.scratch_bytes
