"""Saved states of every scheme. `python -m tests.released.states RELEASE` pins a new release's.

It writes `states-RELEASE.eqx` with Equinox, `.orbax` with Orbax, and their key paths to `.txt`.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp

import jaxsolve as js

PAUSE = 40
X0 = np.zeros(3, np.float32)
SOLUTION = np.float32([0.25, 0.25, 0.5])  # the centre, projected on x ≥ 0 with a sum of at most 1


def operator(x, noise, centre):
    return x - centre + (0 if noise is None else noise)


def median(x, noise, centre):
    return jnp.sign(x - centre - noise)


def two_stages(z, noise, centre):
    x, y = z
    return x - y, 2 * y - x - centre - noise


def gaussian(key, centre):
    return jax.random.normal(key, (3,))


def budget(x, noise, centre):
    return x.sum(keepdims=True) - 1


def problem_of(sampler):
    return js.Problem(
        operator, js.sets.NonNegative(), sampler=sampler, args=SOLUTION + 1, constraints=budget
    )


def cases():
    """A scheme and a problem for every shape of state that release 0.1 has."""
    exact, sampled = problem_of(None), problem_of(gaussian)
    rows = problem_of(js.Dataset(np.float32([[1, -1, 0], [-1, 1, 0]])))
    plain = js.Problem(operator, js.sets.Simplex(), sampler=gaussian, args=SOLUTION + 1)
    yield "Adaptive", js.Adaptive(), sampled
    yield "Adaptive, exact", js.Adaptive(), exact
    yield "Adaptive, rows", js.Adaptive(), rows
    yield "Averaged", js.Averaged(js.Extragradient(0.2)), sampled
    yield "Backtracking", js.ForwardReflectedBackward(js.Backtracking()), exact
    yield "Backtracking, Tseng", js.ForwardBackwardForward(js.Backtracking()), exact
    yield "DouglasRachford", js.DouglasRachford(0.2), plain
    yield "Extragradient", js.Extragradient(0.2), sampled
    yield "ForwardBackward", js.ForwardBackward(0.2, 0.1), plain
    yield "ForwardBackwardForward", js.ForwardBackwardForward(0.2, 0.1, batch_size=5), sampled
    yield "ForwardReflectedBackward", js.ForwardReflectedBackward(0.1), sampled
    yield "GoldenRatio", js.GoldenRatio(), exact
    yield "InexactProximalPoint", js.InexactProximalPoint(0.2, batch_size=5), plain
    yield "ProjectiveSplitting", js.ProjectiveSplitting(0.1, 0.2), plain
    yield "ProximalPoint", js.ProximalPoint(0.2), exact
    yield "ReflectedGradient", js.ReflectedGradient(0.1), sampled
    yield "RegularizedSmoothing", js.RegularizedSmoothing(0.2, 0.1, 0.1), plain
    yield "SubgradientExtragradient", js.SubgradientExtragradient(0.2), plain
    yield "VarianceReducedExtragradient", js.VarianceReducedExtragradient(0.1), rows


def newton_cases():
    """Likewise for the shapes that release 0.2 adds. `None` is the default."""
    sampled, set_ = problem_of(gaussian), js.sets.Simplex()
    rows = js.Dataset(np.float32([[1, -1, 0], [-1, 1, 0]]))
    copy = js.Recourse(X0, js.sets.Box(-9.0, 9.0))
    given = {"sampler": gaussian, "args": SOLUTION + 1}
    yield "Newton", js.Newton(), sampled
    yield "Newton, exact", js.Newton(), problem_of(None)
    yield "Newton, rows", js.Newton(), problem_of(rows)
    yield "Newton, jumps", js.Newton(), js.Problem(median, set_, sampler=gaussian, args=SOLUTION)
    yield "Newton, recourse", js.Newton(), js.Problem(two_stages, set_, recourse=copy, **given)
    yield "the default", None, sampled
    yield "SubsampledNewton", js.SubsampledNewton(), js.Problem(operator, set_, **given)
    exact = js.Problem(operator, set_, args=SOLUTION + 1)
    yield "SubsampledNewton, exact", js.SubsampledNewton(), exact


RELEASES = {"0.1": (cases, PAUSE), "0.2": (newton_cases, 6)}


def solve(scheme, problem, steps, state=None):
    """Under `jit`, where a run that is cut short does not warn."""
    key = jax.random.key(0)
    return eqx.filter_jit(js.solve)(problem, X0, scheme, key=key, max_steps=steps, state=state)


def key_paths(states):
    """Orbax stores a leaf under its path, so these are part of the format."""
    return [
        f"{name}: {jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape)}"
        for name, state in states.items()
        for path, leaf in jax.tree.leaves_with_path(state)
    ]


if __name__ == "__main__":
    stem = Path(__file__).with_name(f"states-{sys.argv[1]}")
    assert not Path(f"{stem}.eqx").exists(), "a pinned file is never rewritten"
    made, pause = RELEASES[sys.argv[1]]
    states = {name: solve(scheme, problem, pause).state for name, scheme, problem in made()}
    eqx.tree_serialise_leaves(f"{stem}.eqx", list(states.values()))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(f"{stem}.orbax", list(states.values()))
    # Orbax writes the absolute path here, and only looks for the file.
    Path(f"{stem}.orbax", "commit_success.txt").write_text(
        "Checkpoint commit was successful", "utf-8"
    )
    Path(f"{stem}.txt").write_text("\n".join(key_paths(states)) + "\n", "utf-8")
