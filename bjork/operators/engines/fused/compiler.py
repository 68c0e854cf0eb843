"""Compiles the engine's kernels with numba, and keeps the result for the next run.

Numba's own cache notices a change only in the file of the function that it stores, and fails where it finds no folder
to write to. So the folder is chosen here, and named after all of the engine's files and the processor.
"""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import extending
from numba.core import cgutils, event

from bjork.core.files import default_cache_dir

log = logging.getLogger(__name__)
_config: Any = numba.config
# The kernels allocate nothing, so they run without numba's reference counting.
OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_entry_points: dict[Any, int] = {}


def _version() -> str:
    """Jobs that share a folder then write the same files, each atomically, and may start at once."""
    of_recons = Path(__file__).parents[3].glob("recon/fused/*.py")
    sources = [path.read_bytes() for path in sorted([*Path(__file__).parent.glob("*.py"), *of_recons])]
    processor = _config.CPU_NAME, _config.CPU_FEATURES, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return hashlib.sha256(repr((sources, processor, numba.__version__)).encode()).hexdigest()[:16]


def _cache_folder() -> Path | None:
    """The first one that can be written to. With none, each process compiles for itself."""
    name = f"fused-{_version()}"
    parents = [_config.CACHE_DIR, Path(__file__).with_name("__pycache__")]
    with suppress(RuntimeError):  # there may be no home folder
        parents.append(default_cache_dir() / "engine")
    for parent in filter(None, parents):
        folder = Path(parent, name)
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


CACHE_FOLDER = _cache_folder()


def cached(decorator: Callable[..., Any], *arguments: Any, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Give ``decorator(*arguments, **options)``, with its result kept in ``CACHE_FOLDER``."""

    def decorate(function: Callable[..., Any]) -> Any:
        before = _config.CACHE_DIR
        _config.CACHE_DIR = str(CACHE_FOLDER or "")
        try:
            return decorator(*arguments, cache=CACHE_FOLDER is not None, **options)(function)
        finally:
            _config.CACHE_DIR = before

    return decorate


intrinsic: Callable[..., Any] = extending.intrinsic
kernel = cached(numba.njit, **OPTIONS)  # called from Python
_INNER: dict[str, Any] = {**OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
inner: Callable[..., Any] = numba.njit(**_INNER)  # called from kernels only
inlined: Callable[..., Any] = numba.njit(**_INNER, forceinline=True)


def entry_point(function: Any, *arguments: Any) -> int:
    """Compile a kernel once, for the types of these arguments, and give the address of its machine code."""
    if function not in _entry_points:
        signature = tuple(map(numba.typeof, arguments))
        function.compile(signature)
        compiled = function.overloads[signature]
        _entry_points[function] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return _entry_points[function]


@intrinsic
def call_entry_point(_: Any, entry: Any, *arguments: Any) -> Any:
    """Calls a kernel by its address. Called by name, it would be linked in and optimised again, for ten seconds."""

    def emit(context: Any, ops: Any, signature: Any, args: Any) -> None:
        kind = context.call_conv.get_function_type(numba.none, arguments)
        function = ops.inttoptr(args[0], kind.as_pointer())
        context.call_conv.call_function(ops, function, numba.none, arguments, cgutils.unpack_tuple(ops, args[1]))

    return numba.void(entry, numba.types.StarArgTuple.from_types(arguments)), emit


class _CompileNotice(event.Listener):
    """Says once why the first transform stands still. Code that comes from the cache raises no event."""

    said = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__
        is_slow = module.startswith(__package__) and not module.endswith("gridding")  # a further form is quick
        if is_slow and not self.said:
            self.said = True
            log.info("Compiling the NUFFT engine for this processor. That happens once, and takes 10 to 30 s…")

    def on_end(self, compilation: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", _CompileNotice())
