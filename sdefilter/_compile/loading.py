"""LLVM text to machine code in memory, which is freed when nothing refers to it."""

import functools
import threading

import llvmlite.binding as llvm

try:
    from numba.core.compiler_lock import global_compiler_lock as _llvm_lock
except ImportError:  # llvmlite still locks each call, and our modules share no context with Numba's
    _llvm_lock = threading.RLock()  # type: ignore[assignment]


@functools.cache
def widest_vector() -> int:
    """The doubles in this processor's widest register, or in two if it holds only two."""
    return 8 if llvm.get_host_cpu_features().get("avx512f") else 4


def load(text: str, function: str) -> tuple[int, object]:
    """Compile a module; return the address of its `function`, and the object that owns the code."""
    with _llvm_lock:
        generator = _generator()
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.data_layout = str(generator.target_data)
            module.verify()
            code = generator.emit_object(module)
        # An engine that generated its own code would keep half a megabyte of tables.
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine.get_function_address(function), engine


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(),
        features=llvm.get_host_cpu_features().flatten(),
        opt=2,
        jit=True,
    )


_generator = functools.cache(_target_machine)
