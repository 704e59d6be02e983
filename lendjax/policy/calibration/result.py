"""What a calibration returns."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from lendjax.arrays.tracing import is_traced
from lendjax.pickles import pickled_in
from lendjax.text import counted, printable

_SHOWN = 40


@pickled_in("lendjax")
class Fit(eqx.Module):
    """The result of `fit`. It prints as a table.

    Attributes:
        params: The parameters with the lowest loss that was seen.
        fitted: Their market rates, also where nothing was observed.
        losses: The mean squared error at the start of each step.
        converged: Whether the search ended at a local minimum. It is false if the steps ran out, if
            only invalid games lie downhill, or if no parameter has any effect.
        standard_errors: Shaped as `params`, and infinite for what the data cannot identify.
            `None` for a model of over 1,000 parameters.
        covariance: Over the parameters in the order of `jax.flatten_util.ravel_pytree`, or `None`.

    >>> import lendjax as lj
    >>> def make_game(demand):
    ...     return lj.Game([[1.0], [2.0], [3.0]], demand[None], 0.0, 1.0)
    >>> found = lj.fit(make_game, 8.0, [0.91, 0.79, 0.7])
    >>> round(float(found.params), 1), round(float(found.standard_errors), 1)
    (9.9, 0.1)
    """

    params: PyTree
    fitted: Float[Array, "*batch"]
    losses: Float[Array, " steps"]
    converged: Bool[Array, ""] | None = None
    standard_errors: PyTree = None
    covariance: Float[Array, "p p"] | None = None
    _rmse: Float[Array, ""] | None = None
    _observations: Int[Array, ""] | None = None

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self._rmse, jax.Array) or self._rmse.ndim:
            return eqx.tree_pformat(self)
        estimates, errors = _numbers(self.params), _numbers(self.standard_errors)
        rows = [("parameter", "estimate", "standard error")]
        for place in range(min(estimates.size, _SHOWN)):
            error = f"{errors[place]:.3g}" if errors.size else "not computed"
            rows.append((parameter_name(self.params, place), f"{estimates[place]:.6g}", error))
        width = max(len(name) for name, _, _ in rows)
        lines = [f"  {name:<{width}}  {value:>12}  {error:>14}" for name, value, error in rows]
        if estimates.size > _SHOWN:
            lines.append(f"  and {estimates.size - _SHOWN:,} more")
        title = (
            f"Fit to {counted(int(np.asarray(self._observations)), 'observation')}: "
            f"RMSE {float(self._rmse):.4g}, {'converged' if self.converged else 'not converged'}"
        )
        return "\n".join([title, *lines])


def _numbers(tree: PyTree) -> np.ndarray:
    leaves = [np.ravel(x) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    return np.concatenate([np.empty(0), *leaves])


def parameter_name(params: PyTree, place: int) -> str:
    """How a message names the parameter at `place` among the flattened ones."""
    for path, leaf in jax.tree.leaves_with_path(eqx.filter(params, eqx.is_inexact_array)):
        if place < leaf.size:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
            name = name if named else f"params{jax.tree_util.keystr(path)}"
            index = ", ".join(map(str, np.unravel_index(place, leaf.shape)))
            return printable(f"{name}[{index}]" if index else name, 60)
        place -= leaf.size
    raise IndexError(place)
