"""Trace a function once, with its data set apart, so that compiled code can serve other data."""

from __future__ import annotations

import ctypes
import hashlib
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..types import Model, Numeric, PyTree
from .fusion import compiler_options
from .interpreter import numpy_work, run_in_numpy
from .programs import Jaxpr, all_steps, constants, is_literal, needed_steps, run_steps, variables
from .turns import factorizes_stacks, in_turn

PROGRAMS_KEPT = 18
"""A NUTS fit has up to three programs, which hold over 100 MB, so this many serve the last six."""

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

NUMPY_WORK = 5e7
"""Three runs through this many entries take NumPy about half a second, and compiling takes more."""

_compiled: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


class Staged:
    """A traced function, in which the arrays that it closed over have become an argument.

    With `lifts_numbers`, so have the floats in it, at a small cost in speed.

    Attributes:
        constants: those arrays, to be passed back in as the first argument.
        steps: the operations that it needs.
        outputs: the shapes and dtypes of what it returns.
    """

    def __init__(
        self, function: Callable[..., PyTree], *examples: PyTree, lifts_numbers: bool = False
    ) -> None:
        # A new function each time keeps JAX from returning an earlier trace, with earlier data.
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        traced, self.outputs = trace(*examples)
        self.program, self.constants = traced.jaxpr, list(traced.consts)
        self.steps, self._inputs = (
            _needed(self.program.eqns, self.program.outvars),
            [*self.program.constvars],
        )
        if lifts_numbers:
            self.steps = [
                step.replace(invars=[*map(self._lifted, step.invars)]) for step in self.steps
            ]
        self._inputs += self.program.invars

    def _lifted(self, operand: Any) -> Any:
        """A float that is written into the program becomes one more constant."""
        if not is_literal(operand) or not jnp.issubdtype(operand.aval.dtype, jnp.floating):
            return operand
        self.constants.append(np.asarray(operand.val, operand.aval.dtype))
        self._inputs.append(type(self.program.invars[0])(operand.aval.update(weak_type=False)))
        return self._inputs[-1]

    def _run(self, steps: list[Any], inputs: list[Any], outputs: list[Any], values: Any) -> Any:
        return run_steps(self.program, steps, inputs, outputs, values)

    def __call__(self, constants: list[Array], *args: PyTree) -> PyTree:
        values = [*constants, *jax.tree.leaves(args)]
        flat = self._run(self.steps, self._inputs, self.program.outvars, values)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def in_numpy(self, *args: PyTree) -> PyTree:
        """The result, with nothing compiled. The `numpy_work` of `steps` must be finite."""
        values = [*self.constants, *jax.tree.leaves(args)]
        flat = run_in_numpy(self.steps, self._inputs, self.program.outvars, values)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

    def uses(self, *args: PyTree) -> PyTree:
        """For each array in `args`, whether the result depends on it."""
        used = variables([*self.program.outvars, *(x for step in self.steps for x in step.invars)])
        return jax.tree.unflatten(
            jax.tree.structure(args), [x in used for x in self.program.invars]
        )

    def calls(self, steps: list[Any], constants: list[Array], *args: PyTree) -> list[Model]:
        """Each of `steps` as a function of nothing, with the inputs that it gets at `args`."""
        inputs = [x for step in steps for x in step.invars if not is_literal(x)]
        values = [*constants, *jax.tree.leaves(args)]
        found = self._run(_needed(self.steps, inputs), self._inputs, inputs, values)
        return [partial(self._run, [step], inputs, step.outvars, found) for step in steps]

    def given(self, constants: list[Array], *fixed: PyTree) -> Callable[..., PyTree]:
        """The function of the remaining arguments. What does not need them is computed now.

        XLA would repeat that work in every turn of a loop, and the log factorials of Poisson
        counts cost more than the rest of a gradient.
        """
        values = [*constants, *jax.tree.leaves(fixed)]
        known, unknown = self._inputs[: len(values)], self._inputs[len(values) :]
        early, late = _split(self.steps, set(unknown))
        late = _needed(late, self.program.outvars)
        made = {*unknown, *(x for step in late for x in step.outvars)}
        used = [*(x for step in late for x in step.invars), *self.program.outvars]
        shared = list(dict.fromkeys(x for x in used if not is_literal(x) and x not in made))
        results = self._run(_needed(early, shared), known, shared, values)

        def rest(*args: PyTree) -> PyTree:
            values = [*results, *jax.tree.leaves(args)]
            flat = self._run(late, [*shared, *unknown], self.program.outvars, values)
            return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)

        return rest


def _needed(steps: list[Any], outputs: list[Any]) -> list[Any]:
    return needed_steps(steps, outputs, with_effects=True)


def _split(steps: list[Any], varying: set[Any]) -> tuple[list[Any], list[Any]]:
    """The steps that can run before `varying` is known, and those to run afterwards."""
    early, late = [], []
    for step in steps:
        if step.effects or not varying.isdisjoint(variables(step.invars)):
            varying.update(step.outvars)
            late.append(step)
            continue
        early.append(step)
        # XLA fuses these into their users, which is cheaper than reading a stored copy.
        if step.primitive.name in ("broadcast_in_dim", "iota"):
            late.append(step)
    return early, late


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
    known_by: Model | None = None,
    is_light: bool = False,
) -> Future[Any]:
    """Start to compile `function`, unless the same program has been compiled before.

    Programs are told apart by their whole text and all their constants, so changed code or data
    never meet an old result. A function that is derived from another, and numbers its checks
    afresh in each trace, is `known_by` that other one.
    """
    traced = jax.jit(lambda *args: function(*args), keep_unused=True).trace(*examples)
    lowered, options = (
        traced.lower(),
        tuning_options(traced.jaxpr.jaxpr, ONE_CHAIN | (LIGHT if is_light else {})),
    )
    where = jax.default_backend(), jax.default_device.value, options, lowered.in_tree
    text = lowered.as_text() + repr((where, lowered.out_tree))
    if known_by is not None:
        traced = jax.jit(lambda *args: known_by(*args), keep_unused=True).trace(*examples)
        text = traced.lower().as_text() + repr((where, lowered.out_tree, function.__qualname__))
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


def for_few_runs(
    pool: ThreadPoolExecutor,
    function: Callable[..., PyTree],
    *examples: PyTree,
    lifts_numbers: bool = False,
    is_light: bool = False,
) -> Callable[..., PyTree]:
    """`function` in NumPy if it is small. Otherwise it compiles, and a call waits for that."""
    staged = Staged(function, *examples, lifts_numbers=lifts_numbers)
    if numpy_work(staged.steps) <= NUMPY_WORK:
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
