"""Shortcuts through Numba's compiler, which together halve the wait for a large kernel.

Numba optimises each function, and turns it into machine code, together with all that it calls. So
a function four calls deep is compiled five times. Here it stays as LLVM's intermediate code until
the kernel takes it in.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, TypeVar

from numba.core import compiler, registry, types
from numba.core.codegen import JITCodeLibrary
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])


class _Flags(compiler.Flags):
    """Numba compares its flags, option by option, for every candidate meaning of every operator."""

    @cached_property
    def _text(self) -> str:
        return repr(self.values())

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._text == other._text


class _Unfinished(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Pipeline(compiler.Compiler):
    """Numba's own, for `njit(pipeline_class=...)`, with the quicker flags."""

    def compile_extra(self, function: Any) -> Any:
        self.state.flags = _Flags(self.state.flags)
        return super().compile_extra(function)


def linked(function: Function, options: dict[str, Any]) -> Function:
    """Let kernels call the function, with positional arguments. `options` are those of `njit`."""

    @cache
    def translate(arguments: tuple[types.Type, ...]) -> Any:
        target, flags = registry.cpu_target, _Flags()
        target.options.parse_as_flags(flags, {**options, "nopython": True})
        flags.no_compile = flags.no_cpython_wrapper = flags.no_rewrites = True
        contexts = target.typing_context, target.target_context
        library = _Unfinished(target.target_context.codegen(), function.__name__)
        return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library)

    class Signature(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[types.Type, ...], keywords: Any) -> Any:
            return translate(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        translated = translate(signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, values)

    infer_global(function, types.Function(Signature))
    return function
