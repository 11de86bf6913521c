"""The decorators that compile the search's inner loops, and cache the machine code on disk."""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, cast

import numba


def compile_function[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a `function` that may allocate arrays. Like the others, it releases the GIL."""
    return _compile_cached(function, can_allocate=True)


def compile_entry_point[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a `function` that allocates nothing, so that it needs no reference counts.

    Those are atomic, and threads that share the problem's arrays would contend for them.
    """
    return _compile_cached(function, can_allocate=False)


def compile_inner_loop[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a `function` that allocates nothing, and that only compiled functions may call."""
    jit: Any = numba.njit
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, jit(error_model="numpy", **options)(function))


def compile_inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` as part of its caller, which should call it once.

    Otherwise numba optimises all its callees again for each level of calls.
    """
    jit: Any = numba.njit
    return cast(Function, jit(inline="always")(function))


def _compile_cached[Function: Callable[..., Any]](
    function: Function, can_allocate: bool
) -> Function:
    jit: Any = numba.njit
    options = {"cache": True, "nogil": True, "no_cfunc_wrapper": True, "_nrt": can_allocate}
    dispatcher = jit(error_model="numpy", **options)(function)
    # numba checks only the function's own file, but the cached code includes its callees.
    index = dispatcher._cache._cache_file
    index._source_stamp = (index._source_stamp, _hash_compiled_sources())
    return cast(Function, dispatcher)


@cache
def _hash_compiled_sources() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return sha256(b"".join(source for source in sources if b"@compile_" in source)).hexdigest()
