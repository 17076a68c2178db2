"""Reading a traced program, and running it with a change."""

import itertools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

T = TypeVar("T")


def bodies_of(equation: JaxprEqn) -> Iterator[Any]:
    """The programs that a loop, a branch or a call holds."""
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else (value,):
            if isinstance(inner, ClosedJaxpr | Jaxpr):
                yield inner


def programs_in(program: ClosedJaxpr | Jaxpr) -> Iterator[Any]:
    """`program`, and the bodies within it at any depth."""
    yield program
    for equation in program.eqns:
        for body in bodies_of(equation):
            yield from programs_in(body)


def equations_in(program: ClosedJaxpr | Jaxpr) -> Iterator[JaxprEqn]:
    return (equation for inner in programs_in(program) for equation in inner.eqns)


def with_results_mapped(
    function: Callable[[], T], names: Collection[str], mapping: Callable[[jax.Array], jax.Array]
) -> T:
    """`function()`, with `mapping` applied after each primitive so named, outside any loop."""

    def evaluate(program: ClosedJaxpr, inputs: list) -> list:
        jaxpr = program.jaxpr
        given = [*program.consts, *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variables: Iterable) -> list:
            return [v.val if isinstance(v, Literal) else known[v] for v in variables]

        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name == "jit" and uses_any(equation.params["jaxpr"], names):
                results = evaluate(equation.params["jaxpr"], read(equation.invars))
            else:
                results = _apply(jaxpr, equation, known)
            if name in names:
                results = list(map(mapping, results))
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(program, []))


def at_default_precision(function: Callable[[], T]) -> T:
    """`function()`, with no product asking for a precision, at any depth."""
    done: dict[int, Any] = {}  # a body that is shared stays so, and is lowered once

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        params = {name: of_parameter(value) for name, value in equation.params.items()}
        if equation.primitive.name == "dot_general" and isinstance(params["precision"], tuple):
            params["precision"] = None
        is_same = all(params[name] is value for name, value in equation.params.items())
        return equation if is_same else equation.replace(params=params)

    def of_parameter(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(of_parameter, value))
            return value if all(map(operator.is_, parts, value)) else parts
        if not isinstance(value, ClosedJaxpr | Jaxpr):
            return value
        if id(value) not in done:
            done[id(value)] = with_equations(value, list(map(of_equation, value.eqns)))
        return done[id(value)]

    def with_equations(program: Any, equations: list[JaxprEqn]) -> Any:
        if all(map(operator.is_, equations, program.eqns)):
            return program
        if isinstance(program, Jaxpr):
            return program.replace(eqns=equations)
        return program.replace(jaxpr=program.jaxpr.replace(eqns=equations))

    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(of_parameter(program))())


def uses_any(program: ClosedJaxpr, names: Collection[str]) -> bool:
    """Whether `program` has a primitive so named, at any depth."""
    return any(equation.primitive.name in names for equation in equations_in(program))


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, known: dict) -> list:
    """As a program of its own, since the way to bind a primitive differs between releases."""
    inputs = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation])
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*(known[variable] for variable in inputs))


def depends_on(function: Callable[[Any], Any], argument: Any) -> bool:
    """Whether the results of `function`, or its effects, need any part of its `argument`."""
    program, reads_argument = without_dead_code(function, argument)
    return bool(program.effects) or reads_argument


def without_dead_code(function: Callable[[Any], Any], argument: Any) -> tuple[Jaxpr, bool]:
    """The program of `function`, and whether that still reads its `argument`."""
    program = jax.make_jaxpr(function)(argument).jaxpr
    needed, inputs = dce_jaxpr(program, [True] * len(program.outvars))
    return needed, any(inputs)


def calls_host(program: ClosedJaxpr) -> bool:
    return bool(program.effects) or uses_any(program, ["pure_callback"])


def largest_matrix_in(program: ClosedJaxpr) -> int:
    """The size of the largest array with several axes that `program` computes."""
    results = (variable for equation in equations_in(program) for variable in equation.outvars)
    shapes = (getattr(result.aval, "shape", ()) for result in results)
    return max((math.prod(shape) for shape in shapes if len(shape) > 1), default=0)


def is_same_program(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    """Whether two traces of one function have the same operations and constants."""
    pairs = itertools.zip_longest(_contents(first), _contents(second))
    return all(a is b or _summary(a) == _summary(b) for a, b in pairs)


def _contents(program: ClosedJaxpr) -> Iterator[object]:
    for inner in programs_in(program):
        yield from getattr(inner, "consts", ())
        inputs = (variable for equation in inner.eqns for variable in equation.invars)
        outputs = getattr(inner, "jaxpr", inner).outvars
        yield from (v.val for v in (*inputs, *outputs) if isinstance(v, Literal))
        for equation in inner.eqns:
            yield equation.primitive.name
            # A slice holds its position as a parameter.
            yield equation.params.get("start_indices")


def _summary(value: Any) -> object:
    if isinstance(value, jax.core.Tracer):
        return value.shape
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return None if array.dtype == object else (array.shape, array.tobytes())
