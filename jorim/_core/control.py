"""Compilation, control flow and the control of derivatives, as the whole package uses them.

These wrap JAX's `jit`, loops and branches, so that callers need not allow for the precision of
accelerators, for meshes and `shard_map`, or for threads.
"""

import contextvars
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jorim._core.arrays import is_traced, runs_on_cpu
from jorim._core.batches import largest_in_batch
from jorim._core.pytree import Flat, Pytree, flattened
from jorim._core.sharding import automatically, is_per_device, varying, varying_axes
from jorim._core.tangents import with_tangent
from jorim._core.threads import run_alone, serial_lapack

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

_within_compiled = contextvars.ContextVar("within_compiled", default=False)
"""Whether a `compiled` function is being traced. It is far quicker to ask than JAX is."""

_core: Any = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
_trace_state = _core.get_opaque_trace_state  # older versions of JAX have it in `jax.core`
with jax.core.eval_context():
    _UNTRANSFORMED = _trace_state()
    """JAX's state outside `jit`, `vmap`, `grad` and the rest, where nothing is traced."""


def compiled(
    *static: str,
    iterative: bool = False,
    batched: bool = False,
    layout: Callable[..., Any] | None = None,
) -> Callable[[Function], Function]:
    """`jax.jit` with full-precision matrix products, which are not the default on accelerators.

    Within it types promote by JAX's standard rules, whatever the caller's own code asks for.

    Args:
        static: the names of the static arguments.
        iterative: it mixes products with small factorisations: see `threads.serial_lapack`.
        batched: it may hold a `vmap` over factorisations: see `threads.run_alone`.
        layout: a function of the arguments that says how the results are split on a mesh with
            explicit axes. By default they are replicated.
    """

    def decorate(function: Function) -> Function:
        def run(arguments: Any) -> Any:
            return function(*arguments[0], **arguments[1])

        @functools.wraps(function)
        def precise(*args: Any, **kwargs: Any) -> Any:
            args = tuple(map(_as_jit_passes, args))
            split = () if layout is None else layout(*args, **kwargs)
            token = _within_compiled.set(True)
            try:
                with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
                    return automatically(run, (args, kwargs), split)
            finally:
                _within_compiled.reset(token)

        # The arguments say which devices run the program, even if its result needs none of them.
        jit = functools.partial(jax.jit, static_argnames=static, keep_unused=True)
        nested, names = jit(precise), inspect.signature(function).parameters
        static_places = {index for index, name in enumerate(names) if name in static}

        @functools.cache
        def outermost(on_cpu: bool) -> Any:
            """Only the outermost jit may have options. It shares the trace of the nested one."""
            return jit(nested, compiler_options=_quick_compilation() if on_cpu else {})

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            with jax.transfer_guard_host_to_device("allow"):  # for frames, seeds and tolerances
                if _trace_state() != _UNTRANSFORMED:
                    traced = is_traced((args, kwargs))
                    if (traced and _within_compiled.get()) or is_within_jit():
                        return nested(*args, **kwargs)
                    if traced:  # by `vmap` or `grad` without `jit`: it runs now, perhaps on a batch
                        return run_alone(lambda: nested(*args, **kwargs))
                flat, awaited = list(args), False
                for index, value in enumerate(args):
                    if isinstance(value, Pytree) and index not in static_places:
                        flat[index] = flattened(value)
                        awaited |= flat[index].is_awaited
                program = outermost(_has_no_accelerator() or runs_on_cpu((flat, kwargs)))
                if batched or iterative:
                    result = run_heavy(functools.partial(program, *flat, **kwargs))
                else:
                    result = program(*flat, **kwargs)
                return jax.block_until_ready(result) if awaited else result

        def run_heavy(program: Callable[[], Any]) -> Any:
            if batched:
                program = functools.partial(run_alone, program)
            if not iterative:
                return program()
            with serial_lapack():
                return jax.block_until_ready(program())

        return cast(Function, call)

    return decorate


def _as_jit_passes(value: Any) -> Any:
    """`disable_jit` and `debug_nans` call a function with the very arguments that `jit` got."""
    if isinstance(value, Flat):
        return value.parts[1].unflatten(value.parts[0])
    return jnp.asarray(value) if isinstance(value, np.ndarray) else value


def is_within_jit() -> bool:
    """Whether operations are being recorded to run later. Then even a constant is traced."""
    return _trace_state() != _UNTRANSFORMED and is_traced(_constant())


@jax.jit
def _constant() -> Array:
    return jnp.zeros(0, bool)


@functools.cache
def _has_no_accelerator() -> bool:
    """Then no call has to ask where its arguments lie."""
    return jax.devices()[0].platform == "cpu"


@functools.cache
def _quick_compilation() -> dict[str, Any]:
    """On the CPU, these compile a solver in half the time, into code as fast."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    if jax.config.read("jax_disable_most_optimizations"):
        del options["xla_backend_optimization_level"]
    if _are_known(options):
        return options
    return {name: value for name, value in options.items() if _are_known({name: value})}


def _are_known(options: dict[str, Any]) -> bool:
    """Whether this version of XLA has such options."""
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def while_loop(proceed: Callable[[T], Any], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, whose state may start from constants within `shard_map` too."""
    if not is_per_device():
        return lax.while_loop(proceed, step, start)
    axes = varying_axes(lambda state: (proceed(state), step(state)), start)
    return lax.while_loop(proceed, lambda state: varying(step(state), axes), varying(start, axes))


def fori_loop(first: Any, end: Any, step: Callable[[Any, T], T], start: T) -> T:
    """`lax.fori_loop`, likewise."""
    if not is_per_device():
        return lax.fori_loop(first, end, step, start)
    axes = varying_axes(lambda i, _, state: step(i, state), first, end, start)
    return lax.fori_loop(first, end, lambda *x: varying(step(*x), axes), varying(start, axes))


def scan(step: Callable[[T, Any], Any], start: T, inputs: Any = None, **options: Any) -> Any:
    """`lax.scan`, likewise."""
    if not is_per_device():
        return lax.scan(step, start, inputs, **options)
    axes = varying_axes(step, start, jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), inputs))
    return lax.scan(lambda *x: varying(step(*x), axes), varying(start, axes), inputs, **options)


def cond(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, of which one branch may be constant within `shard_map` too."""
    if not is_per_device():
        return lax.cond(condition, if_true, if_false)
    axes = varying_axes(lambda _: (if_true(), if_false()), condition)
    return lax.cond(condition, lambda: varying(if_true(), axes), lambda: varying(if_false(), axes))


def switch(index: Array, branches: list[Callable[[], T]]) -> T:
    """`lax.switch`, likewise."""
    if not is_per_device():
        return lax.switch(index, branches)
    axes = varying_axes(lambda _: [branch() for branch in branches], index)
    return lax.switch(index, [lambda branch=branch: varying(branch(), axes) for branch in branches])


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds, for work that is costly and seldom needed.

    Outside `jit` the branch is not even compiled. Under `vmap`, where `lax.cond` would always run
    it, it runs only if some member of the batch needs it.
    """
    if not is_traced(condition):
        return compute() if condition else otherwise

    def select() -> T:
        here = _given_anywhere(condition)
        return jax.tree.map(lambda a, b: jnp.where(here, a, b), compute(), otherwise)

    needed = largest_in_batch(condition)
    if not is_traced(needed):  # `vmap` without `jit`, where a `cond` would compile on every call
        return select() if needed else otherwise
    return cond(needed, select, lambda: jax.tree.map(jnp.asarray, otherwise))


def zero_unless(condition: Array, compute: Callable[[], T]) -> T:
    """`compute()` if `condition` holds, and otherwise the same pytree with zeros."""
    return when(condition, compute, jax.tree.map(jnp.zeros_like, jax.eval_shape(compute)))


@custom_vmap
def _given_anywhere(condition: Array) -> Array:
    """`condition`, once it holds somewhere. Outside `vmap` it is a constant, and costs no copy."""
    return jnp.ones((), bool)


@_given_anywhere.def_vmap
def _given_in_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def nan_unless(condition: Any, value: Array) -> Array:
    """`value`, or NaN where `condition` fails. Elsewhere `debug_nans` finds none on the way."""
    holds = jnp.where(condition, 1.0, 0.0)  # weakly typed, so that `value` keeps its type
    return value * (holds / holds)


def frozen(tree: T) -> T:
    """`tree` without its derivatives."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree


def with_derivatives_of(formula: Array, value: Array) -> Array:
    """`value`, differentiated as `formula` is. Under `jit`, nothing else computes `formula`."""
    return with_tangent(_tangent_of_formula, value, formula)


def _tangent_of_formula(value: Array, formula: Array, tangent: Array) -> Array:
    return tangent


def without_derivatives(values: T, arguments: Any) -> T:
    """Non-negative scalars whose derivatives in `arguments` are not known, and so are NaN.

    At a value of zero, the least possible, the derivative is zero.
    """
    return with_tangent(_unknown_tangent, values, arguments)


def _unknown_tangent(values: T, arguments: Any, tangents: Any) -> T:
    with jax.debug_nans(False):  # it is no fault until it is used
        return nan_tangent(values, tangents)


@compiled()
def nan_tangent(values: T, tangents: Any) -> T:
    """A tangent for scalar `values`: NaN, unless the value or all `tangents` are zero.

    In reverse mode a zero cotangent likewise stays zero. A product with NaN would not, and would
    spoil the gradient of whatever is computed beside `values`. So this poses as a linear solve.
    """

    def spoil(_: Any, leaf: Array) -> Array:
        return nan_unless(leaf == 0, leaf)

    # One solve for each leaf: JAX cannot differentiate one in which only some leaves move.
    total = sum(
        jnp.sum(lax.custom_linear_solve(lambda x: x, leaf, spoil, spoil).real)
        for leaf in jax.tree.leaves(tangents)
    )
    return jax.tree.map(lambda value: jnp.where(value == 0, 0, total).astype(value.dtype), values)
