"""From LLVM text to machine code, through llvmlite."""

import ctypes
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import astuple
from functools import cache
from typing import Any

import numpy as np

from gpuint.compiler.cache import KernelCache, MachineCode
from gpuint.compiler.cpu.kernel import Processor, source
from gpuint.compiler.ir.graph import LINE
from gpuint.compiler.program import Program
from gpuint.errors import Untraceable, require

__all__ = ["KERNELS", "Kernel", "KernelCache", "Processor", "aligned", "compile_for_cpu", "host", "source"]

_POINTER, _COUNT, _NO_BYTES = ctypes.c_void_p, ctypes.c_int64, ctypes.c_char * 0
_SIGNATURE = ctypes.CFUNCTYPE(None, *[_POINTER] * 3, _COUNT, _POINTER, _POINTER, _COUNT, _POINTER, _POINTER)


def _llvm() -> Any:
    try:
        return require("llvmlite.binding", "compiling for the CPU")
    except ImportError as error:
        raise Untraceable(str(error)) from error


@cache
def host() -> Processor:
    llvm = _llvm()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system reports them
        features = ""
    kinds = [("+avx512dq", "AVX-512", 64, 32), ("+avx2", "AVX2", 32, 16), ("+sse2", "SSE2", 16, 16)]
    known = next((kind[1:] for kind in kinds if kind[0] in features.split(",")), ("NEON", 16, 32))
    return Processor(triple, llvm.get_host_cpu_name(), features, *known)


def why_no_kernels() -> str | None:
    """None if kernels run on this processor, and faster than NumPy."""
    try:
        features = f"{host().features},"
    except Untraceable as error:
        return str(error)
    if "-fma," in features and "+fma4," not in features:  # then each one is a call to libm, which emulates it
        return "this processor has no fused multiply-add, without which kernels are slower than NumPy"
    return None


def _target_machine(processor: Processor) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    return target.create_target_machine(cpu=processor.name, features=processor.features, opt=2, jit=True)


def assemble(text: str, processor: Processor, own: Callable[[Any], Any] = lambda part: part) -> tuple[Any, Any]:
    """The parsed module and its target machine. The text is already vector code, so one pass is enough.

    `own` is handed each object that must be freed before those that came earlier.
    """
    llvm, machine = _llvm(), _target_machine(processor)
    module = own(llvm.parse_assembly(text, own(llvm.create_context())))
    module.triple, module.data_layout = processor.triple, str(machine.target_data)
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(0)))
    return module, machine


def _compile(program: Program, processor: Processor) -> MachineCode:
    text, scratch_bytes = source(program, processor)
    with ExitStack() as parts:
        module, machine = assemble(text, processor, parts.enter_context)
        return MachineCode(machine.emit_object(module), scratch_bytes)


def _address(array: Any) -> int:
    """In a third of the time that `array.ctypes` takes, which counts in every batch of the arrays engine."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array))


def aligned(size: int) -> Any:
    """Bytes that start on a line of the cache."""
    memory = np.empty(size + LINE, np.uint8)
    return memory[-_address(memory) % LINE :][:size]


class Kernel:
    """Machine code for one program. Calls release the GIL."""

    def __init__(self, program: Program, processor: Processor) -> None:
        llvm = _llvm()
        versions = require("llvmlite", "compiling for the CPU").__version__, llvm.llvm_version_info
        key = versions, astuple(processor), program.graph.real, program.structure()
        binary, self._scratch_bytes = KERNELS.machine_code(key, lambda: _compile(program, processor))
        # An LLVM context must outlive its module, and the engine that frees the module. The garbage collector knows no
        # such order, so the finalizer keeps all three from it. At exit, a daemon thread may still be in the kernel.
        parts = ExitStack()
        weakref.finalize(self, parts.close).atexit = False
        own = parts.enter_context
        empty = own(llvm.parse_assembly(f'target triple = "{processor.triple}"', own(llvm.create_context())))
        engine = own(llvm.create_mcjit_compiler(empty, _target_machine(processor)))
        engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
        engine.finalize_object()
        self._function = _SIGNATURE(engine.get_function_address("kernel"))

    def __call__(self, captured: Any, given: Any, blocks: Any, rows: Any, kept: Any, capacity: int, stop: Any) -> None:
        scratch = aligned(self._scratch_bytes)
        a, b, c, d, e, start, flag = map(_address, (captured, given, blocks, rows, kept, scratch, stop))
        self._function(a, b, c, len(blocks), d, e, capacity, start, flag)


KERNELS: KernelCache[Kernel] = KernelCache(on_disk=True)


def compile_for_cpu(program: Program) -> Kernel:
    processor = host()
    return KERNELS.get((program.structure(), processor), lambda: Kernel(program, processor))
