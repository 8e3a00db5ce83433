"""How numba's compiler is driven: many small functions, optimised once as one kernel.

Left to itself, numba optimises every function, makes machine code of it, and does both
again inside each caller. That triples the time to compile. It also leaves several
versions of one function in memory, which round differently, so that the run that
compiles would not give the bits of the runs that load its cache.

This is the only module that reaches below numba's public interface.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite.binding import Linkage
from numba.core import codegen, compiler, config, imputils, registry, types
from numba.core.typing import templates

# Sums may be reordered, which lets them vectorise. NaN and infinity keep their meaning.
OPTIONS: Any = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    # Compiled code allocates nothing, so it need not count references to arrays.
    "_nrt": False,
}
#: Takes the numba types of a call's arguments, and returns the function to compile.
Chooser = Callable[..., Callable[..., Any]]


class _Flags(compiler.Flags):
    """The compiler's options. numba compares them at every operator, which it does slowly."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values

    def __hash__(self) -> int:
        return 0

    def copy(self) -> Any:
        """Return what numba's own functions inherit: always the same, so they are built once."""
        return _flags(inline=True)


@cache
def _parsed(inline: bool) -> Any:
    flags: Any = compiler.Flags()
    target: Any = registry.cpu_target
    target.options.parse_as_flags(flags, OPTIONS | {"forceinline": inline, "nopython": True})
    flags.no_compile = flags.no_cpython_wrapper = True
    return flags


def _flags(inline: bool) -> Any:
    flags: Any = _Flags()
    flags._values = dict(_parsed(inline)._values)
    return flags


class _Part(codegen.JITCodeLibrary):
    """A function that is only ever linked into kernels."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(codegen.JITCodeLibrary):
    """A kernel that shares no function with any other."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        # numba optimises fully twice, the first time to prune counts of references. We have none.
        machine: Any = self._codegen
        usual = machine._opt_level, machine._loopvect
        machine._opt_level, machine._loopvect = config._OptLevel(0), False
        try:
            super()._optimize_final_module()
        finally:
            machine._opt_level, machine._loopvect = usual


class KernelCompiler(compiler.Compiler):
    """numba's pipeline, for a kernel."""

    def compile_extra(self, func: Any) -> Any:
        """Compile into a library of our own kind."""
        state: Any = self.state
        own, state.flags = state.flags, _Flags()
        state.flags._values = own._values
        state.library = _Whole(state.targetctx.codegen(), func.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(func)


@cache
def _compile(
    function: Callable[..., Any], arguments: tuple[Any, ...], inline: bool, disjoint: bool
) -> Any:
    target: Any = registry.cpu_target
    flags, library = _flags(inline), _Part(target.target_context.codegen(), function.__qualname__)
    flags.noalias = disjoint
    return compiler.compile_extra(
        target.typing_context, target.target_context, function, arguments, None, flags, {}, library
    )


def register(
    name: Callable[..., Any], choose: Chooser, inline: bool, disjoint: bool = False
) -> None:
    """Let compiled code call ``name``, which stands for the function that is chosen.

    ``disjoint`` promises that no two of its arguments share memory.
    """

    class Typing(templates.AbstractTemplate):
        key = name

        def generic(self, arguments: Any, _keywords: Any) -> Any:
            plain = tuple(map(types.unliteral, arguments))
            return _compile(choose(*plain), plain, inline, disjoint).signature

    templates.infer_global(name, types.Function(Typing))

    @imputils.lower_builtin(name, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _compile(choose(*signature.args), signature.args, inline, disjoint)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)
