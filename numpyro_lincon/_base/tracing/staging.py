"""Trace a function once, with its data set apart, so that compiled code can serve other data."""

from __future__ import annotations

import ctypes
import hashlib
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..types import Numeric, PyTree
from .flow import Evaluator, Flow, Node, ancestors, needed_steps
from .fusion import compiler_options
from .host import NUMPY_WORK, HostFlow, HostRun, numpy_work
from .programs import Jaxpr, all_steps, constants
from .turns import factorizes_stacks, in_turn

PROGRAMS_KEPT = 24
"""A NUTS fit has up to four programs, which hold over 100 MB, so this many serve the last six."""

SMALL_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""XLA's matrix library is worth its dispatch for products, but doubles the time of a small gradient
if it also takes the sums."""

ONE_CHAIN = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_backend_optimization_level": 1,
}
"""Chains already fill the cores, and a sum that is split among them would round by their number.
Higher levels of optimization take up to twice as long to compile."""

SHORT_SUM = 2048
"""XLA adds in a tree of several kernels, which keeps the digits of a long sum. If no sum is longer
than this, a plain loop loses few, and spares a quarter of the kernels."""

LIGHT = {"xla_backend_optimization_level": 0}
"""This compiles about twice as fast, and runs a few times as slowly."""

_compiled: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


class Staged:
    """A traced function, in which the arrays that it closed over have become an argument.

    With `lifts_numbers`, so have the floats in it, at a small cost in speed.

    Attributes:
        outputs: the shapes and dtypes of what it returns.
    """

    def __init__(
        self, function: Callable[..., PyTree], *examples: PyTree, lifts_numbers: bool = False
    ) -> None:
        # A new function each time keeps JAX from returning an earlier trace, with earlier data.
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        self._traced, self.outputs = trace(*examples)
        self._lifts_numbers = lifts_numbers

    @cached_property
    def _flow(self) -> Flow:
        return Flow(self._traced, opened=())

    @cached_property
    def _lifted(self) -> dict[Node, Numeric]:
        closed_over, lifted = set(map(id, self._traced.consts)), {}
        steps = needed_steps(self._flow.outputs, also=self._flow.effects)
        for x in (*(x for call in steps for x in call.inputs), *self._flow.outputs):
            if x.name == "constant" and id(x.constant) in closed_over:
                lifted[x] = x.constant
            elif x.name == "constant" and x.kind == "f" and self._lifts_numbers:
                lifted[x] = np.asarray(x.constant, x.aval.dtype)
        return lifted

    @property
    def constants(self) -> list[Numeric]:
        """The arrays that were set apart, to be passed back in as the first argument."""
        return list(self._lifted.values())

    def __call__(self, constants: list[Array], *args: PyTree) -> PyTree:
        return self._result(self._known(constants, args))

    def _known(self, constants: list[Array], args: PyTree) -> dict[Node, Numeric]:
        values = [*constants, *jax.tree.leaves(args)]
        return dict(zip([*self._lifted, *self._flow.inputs], values, strict=False))

    def _result(self, known: dict[Node, Numeric]) -> PyTree:
        flat = Evaluator(known).values(self._flow.outputs, self._flow.effects)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    @cached_property
    def _on_host(self) -> HostFlow:
        return HostFlow(self._traced)

    @property
    def numpy_work(self) -> float:
        """About how many entries `in_numpy` goes through, or infinity if it would need JAX."""
        return numpy_work(needed_steps(self._on_host.outputs, also=self._on_host.effects))

    def in_numpy(self, *args: PyTree) -> PyTree:
        """The result, with nothing compiled."""
        run = HostRun(dict(zip(self._on_host.inputs, jax.tree.leaves(args), strict=True)))
        flat = run.values(self._on_host.outputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def uses(self, *args: PyTree) -> PyTree:
        """For each array in `args`, whether the result depends on it."""
        used = set(ancestors(self._flow.outputs))
        return jax.tree.unflatten(jax.tree.structure(args), [x in used for x in self._flow.inputs])

    def given(self, constants: list[Array], *fixed: PyTree) -> Callable[..., PyTree]:
        """The function of the remaining arguments. What does not need them is computed now.

        XLA would repeat that work in every turn of a loop, and the log factorials of Poisson
        counts cost more than the rest of a gradient.
        """
        known = self._known(constants, fixed)
        remaining = [x for x in self._flow.inputs if x not in known]
        varying, early = set(remaining), []
        for call in needed_steps(self._flow.outputs, also=self._flow.effects):
            if call.step.effects or not varying.isdisjoint(call.inputs):
                varying.update(call.outputs)
            # XLA fuses these two into their users, which is cheaper than reading a stored copy.
            elif call.name not in ("broadcast_in_dim", "iota"):
                early += call.outputs
        known |= zip(early, Evaluator(known).values(early), strict=True)

        def rest(*args: PyTree) -> PyTree:
            return self._result(known | dict(zip(remaining, jax.tree.leaves(args), strict=True)))

        return rest


def in_this_context(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, which would not see this thread's JAX settings."""
    is_x64, device = jax.enable_x64.value, jax.default_device.value

    def run(*args: Any) -> Any:
        with jax.enable_x64(is_x64), jax.default_device(device):
            return function(*args)

    return run


def compile_in(
    pool: ThreadPoolExecutor,
    function: Callable[..., PyTree],
    *examples: PyTree,
    is_light: bool = False,
) -> Future[Any]:
    """Start to compile `function`, unless the same program has been compiled before.

    Programs are told apart by their whole text and all their constants, so changed code or data
    never meet an old result.
    """
    traced = jax.jit(lambda *args: function(*args), keep_unused=True).trace(*examples)
    lowered, options = (
        traced.lower(),
        tuning_options(traced.jaxpr.jaxpr, ONE_CHAIN | (LIGHT if is_light else {})),
    )
    where = jax.default_backend(), jax.default_device.value, options, lowered.in_tree
    text = lowered.as_text() + repr((where, lowered.out_tree))
    key, takes_turns = _digest(text, constants(traced.jaxpr)), factorizes_stacks(traced.jaxpr.jaxpr)

    def compile_once() -> Any:
        with _lock:
            program = _compiled.get(key)
        program = compile_with(lowered, options) if program is None else program
        # The text of a host callback does not say which Python function it calls.
        if "callback" not in text:
            with _lock:
                _compiled[key] = program
                _compiled.move_to_end(key)
                if len(_compiled) > PROGRAMS_KEPT:
                    _compiled.popitem(last=False)
        return in_turn(program) if takes_turns else program

    return pool.submit(in_this_context(compile_once))


def compiled(
    pool: ThreadPoolExecutor,
    function: Callable[..., PyTree],
    *examples: PyTree,
    lifts_numbers: bool = False,
    is_light: bool = False,
    runs_seldom: bool = False,
) -> Callable[..., PyTree]:
    """Start to compile `function` with its data set apart. A call waits until that is done.

    One that `runs_seldom` is left to NumPy instead, if it is small.
    """
    staged = Staged(function, *examples, lifts_numbers=lifts_numbers)
    if runs_seldom and staged.numpy_work <= NUMPY_WORK:
        return staged.in_numpy
    data = jax.device_put(staged.constants)
    program = compile_in(pool, staged, data, *examples, is_light=is_light)
    return lambda *args: program.result()(data, *args)


def release_freed_memory() -> None:
    """Hand back what compiling used. On Linux a process would keep some 200 MB for each model."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
    if trim is not None:
        trim(ctypes.c_size_t(0))


def _digest(text: str, values: Iterable[Numeric]) -> str:
    """Some versions of JAX leave large constants out of a program's text."""
    content = hashlib.sha256(text.encode())
    for value in (x for x in values if np.ndim(x)):
        is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
        content.update(np.asarray(jax.random.key_data(value) if is_key else value).tobytes())
    return content.hexdigest()


def tuning_options(program: Jaxpr, more: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """XLA's options for a program on a CPU. Other devices get none."""
    if jax.default_backend() != "cpu":
        return {}
    options = {**SMALL_SUMS, **(more or {}), **(compiler_options(program) or {})}
    if _longest_sum(program) <= SHORT_SUM:
        passes = options.get("xla_disable_hlo_passes"), "tree_reduction_rewriter"
        options["xla_disable_hlo_passes"] = ",".join(filter(None, passes))
    return options


def _longest_sum(program: Jaxpr) -> int:
    sums = (step for step in all_steps(program) if step.primitive.name == "reduce_sum")
    return max((s.invars[0].aval.size // max(s.outvars[0].aval.size, 1) for s in sums), default=0)


def compile_with(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        # XLA retires options from time to time, and these ones only tune it.
        retired = [name for name in options if f"No such compile option: {name!r}" in str(error)]
        if not retired:
            raise
        return compile_with(lowered, {n: value for n, value in options.items() if n not in retired})
