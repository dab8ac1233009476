"""Calling a compiled function without starting Numba, which takes half a second.

Numba compiles it once. Its machine code is kept on disk, and later processes load that with llvmlite alone. This is
only a fast path: where a release of either library does not allow it, the caller goes through Numba as usual.
"""

import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_LOCK = threading.Lock()
_LOADED: dict[Path, tuple[int | None, Any]] = {}  # each address, and what keeps its code alive
_DIGEST_BYTES = 32


def native_address(source: Path, compile_function: Callable[[], Any]) -> int | None:
    """Return the address of a compiled function's machine code, or None if this fast path fails.

    Args:
        source: The one file on which the function depends. Its content is the key of the code on disk.
        compile_function: It returns the function as a Numba cfunc, and is called only if no code is on disk.
    """
    with _LOCK:
        if source not in _LOADED:
            try:
                _LOADED[source] = _load(source, compile_function)
            except Exception:  # llvmlite changes its interface along with LLVM
                _LOADED[source] = None, None
        return _LOADED[source][0]


def _load(source: Path, compile_function: Callable[[], Any]) -> tuple[int | None, Any]:
    """Load a function's machine code from disk, after compiling it if need be. The arguments are `native_address`'s.

    Returns:
        Its address, and the engine that must live as long as it is used; or twice None, if it needs Numba.
    """
    import llvmlite
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = llvm.get_process_triple()
    cpu = llvm.get_host_cpu_name()
    features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=3, jit=True)
    key = hashlib.sha256(source.read_bytes() + f"{llvmlite.__version__} {triple} {cpu} {features}".encode())
    files = [folder / f"{source.stem}-{key.hexdigest()[:20]}.code" for folder in _cache_folders(source)]
    content = _read_first_intact(files)
    if content is None:
        content = _machine_code(compile_function, machine)
        _store_in_first_writable(files, content)  # a failure too, so that no later process waits for it again
    if not content:
        return None, None
    name, _, code = content.partition(b"\n")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(name.decode()), engine


def _machine_code(compile_function: Callable[[], Any], machine: Any) -> bytes:
    """Compile a function for LLVM's target `machine`, and return its name on a line followed by its object file.

    The result is empty if the code cannot run without Numba's own library.
    """
    from llvmlite import binding as llvm

    with suppress(Exception):
        function = compile_function()
        module = llvm.parse_assembly(function.inspect_llvm())
        needs = [part.name for part in (*module.functions, *module.global_variables) if part.is_declaration]
        if all(name.startswith("llvm.") for name in needs):
            return function.native_name.encode() + b"\n" + machine.emit_object(module)
    return b""


def _cache_folders(source: Path) -> list[Path]:
    """List the folders in which Numba would keep the compiled code of the file `source`, the preferred one first."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [source.parent / "__pycache__", Path(home, "pcavars")]


def _read_first_intact(files: list[Path]) -> bytes | None:
    """Return the content of the first of these files that matches the digest at its start, or None."""
    for file in files:
        with suppress(OSError):
            stored = file.read_bytes()
            content = stored[_DIGEST_BYTES:]
            if hashlib.sha256(content).digest() == stored[:_DIGEST_BYTES]:
                return content
    return None


def _store_in_first_writable(files: list[Path], content: bytes) -> None:
    """Write the content, after its digest, to the first of these files that can be written.

    No lock is needed: processes that write at once write the same, and a torn file fails its digest.
    """
    for file in files:
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(hashlib.sha256(content).digest() + content)
            return
