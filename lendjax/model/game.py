"""The lending game."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lendjax.arrays.tracing import is_traced, varying
from lendjax.devices.placement import beside
from lendjax.model import checks
from lendjax.model.batches import Batched, with_batch
from lendjax.model.inputs import labels, networks, stacking
from lendjax.model.inputs.fields import converted
from lendjax.model.inputs.numbers import Numbers, as_floats, precision_of
from lendjax.model.links import Links
from lendjax.pickles import pickled_in
from lendjax.text import counted, listing, span


@pickled_in("lendjax")
class Game(Batched, eqx.Module):
    """m lenders who split their budgets over n borrowers, inside a rate corridor.

    Leading axes are a batch, which `game[i]` indexes. They broadcast, and every stored field
    carries all of them, so that `jax.vmap` and `jax.grad` treat each game on its own. Where pandas
    inputs share an axis they are aligned by label, in the order of the first.

    Args:
        budgets: The most each lender can lend, `(..., m)`. May be zero or infinite.
        demands: The supply at which each borrower's rate falls to the floor, `(..., n)`.
            A borrower with no demand takes no part.
        r_min: The corridor's floor, `(...)`.
        r_max: Its ceiling, `(...)`.
        costs: What a unit lent costs, in the unit of the rates. Broadcasts to `(..., m, n)`, or
            with links to `(..., len(links))`. A SciPy sparse matrix is read at the links.
        limits: The most that may be lent on each link, shaped as `costs`. True is no limit and
            false is no link. A SciPy sparse matrix gives the links too, row by row.
        links: The only pairs that may trade. Allocations then hold one loan per link.
        quotas: The tiers of each lender's kept cash, `(..., m, tiers)`: the first quota earns the
            first premium, and so on. Cash beyond them earns the floor. A quota may be infinite.
        premiums: What each tier earns above the floor, shaped as `quotas`. They must not rise.
        stigma: How far above the ceiling each borrower would go, `(..., n)`. May be negative.

    Raises:
        ValueError: If shapes or labels disagree, or if concrete values are not a game.

    >>> import lendjax as lj
    >>> lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=[3.0, 4.0, 5.0]).batch_shape
    (3,)
    """

    budgets: Float[Array, "*batch m"]
    demands: Float[Array, "*batch n"]
    r_min: Float[Array, "*batch"]
    r_max: Float[Array, "*batch"]
    costs: Float[Array, "..."] | None
    limits: Float[Array, "..."] | None
    quotas: Float[Array, "..."] | None
    premiums: Float[Array, "..."] | None
    stigma: Float[Array, "..."] | None
    links: Links | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        budgets: Numbers,
        demands: Numbers,
        r_min: Numbers,
        r_max: Numbers,
        *,
        costs: Numbers | None = None,
        limits: Numbers | None = None,
        links: Links | None = None,
        quotas: Numbers | None = None,
        premiums: Numbers | None = None,
        stigma: Numbers | None = None,
    ) -> None:
        given = {"budgets": budgets, "demands": demands, "r_min": r_min, "r_max": r_max}
        optional = {"costs": costs, "limits": limits}
        optional |= {"quotas": quotas, "premiums": premiums, "stigma": stigma}
        given |= {name: value for name, value in optional.items() if value is not None}
        fields, self.links = converted(given, links)
        batch = checks.batch_shape(fields, None if self.links is None else len(self.links))
        if self.links is not None:
            self.links._require_within((fields["budgets"].shape[-1], fields["demands"].shape[-1]))
            labels.warn_of_lenders_columns({name: x.shape for name, x in fields.items()})
        if is_traced(fields):
            # Inside `shard_map`, a constant field would get a gradient summed over the devices.
            fields = varying(fields, fields)
        else:
            checks.check_values(fields)
        for name in checks.FIELDS:
            value, axes = fields.get(name), checks.own_axes(name, 2 if self.links is None else 1)
            if isinstance(value, np.ndarray):
                # Copied, because a CPU array may otherwise share the caller's mutable memory.
                value = jax.device_put(np.array(with_batch(value, batch, axes), order="C"))
            elif value is not None:
                value = with_batch(value, batch, axes)
            setattr(self, name, value)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes; `()` for one game."""
        return checks.batch_shape(fields_of(self), None if self.links is None else len(self.links))

    @property
    def has_frictions(self) -> bool:
        """Whether costs, limits, links, tiers or stigma were given, so there is no closed form."""
        beyond_the_paper = self.costs, self.limits, self.links, self.quotas, self.stigma
        return any(value is not None for value in beyond_the_paper)

    def replace(self, **fields: Numbers | Links | None) -> "Game":
        """A copy of this game with some fields replaced. It is checked like a new game.

        Args:
            **fields: New values for any of the arguments of `Game`. `None` removes an optional one.

        >>> import lendjax as lj
        >>> float(lj.Game([1], [2], 0, 1).replace(r_max=5.0).r_max)
        5.0
        """
        if unknown := fields.keys() - {*checks.FIELDS, "links"}:
            raise TypeError(
                f"A Game has no field {min(unknown)!r}, only {', '.join(checks.FIELDS)} and links."
            )
        kept: dict = fields_of(self) | {"links": self.links}
        if fields.get("links", self.links) != self.links and (
            stale := [
                name for name in checks.FRICTIONS if name not in fields and _varies(self, name)
            ]
        ):
            raise ValueError(
                f"The game's {' and '.join(stale)} belong to its present links. Replace them too."
            )
        kept.update(fields)
        return Game(**kept)

    def sparse(self) -> "Game":
        """The same game with `links`: the pairs that have a positive limit in any of its games.

        >>> import lendjax as lj
        >>> lj.Game([1, 2], [3, 4], 0, 1, limits=[[5, 0], [0, 6]]).sparse().limits.tolist()
        [5.0, 6.0]
        """
        if self.links is not None:
            return self
        return on_links(self, networks.open_links(self.limits, size_of(self)))

    def dense(self) -> "Game":
        """The same game with matrices, in which a pair that is no link has a limit of zero.

        >>> import lendjax as lj
        >>> game = lj.Game([1, 2], [3, 4], 0, 1, links=lj.Links([0, 1], [0, 1]), limits=5)
        >>> game.dense().limits.tolist()
        [[5.0, 0.0], [0.0, 5.0]]
        """
        if self.links is None:
            return self
        if self.links.several_lines:
            raise ValueError(
                "A pair of this game has several lines, and a matrix holds only one. "
                "lendjax.tables.frames lists each pair's loan."
            )
        fields: dict = fields_of(self)
        frictions = {"limits": np.array(np.inf, precision_of(self))}
        frictions |= {name: fields[name] for name in fields.keys() & checks.FRICTIONS}
        fields |= networks.as_matrices(frictions, self.links, size_of(self))
        return beside(Game(**fields), self)

    @classmethod
    def stack(cls, games: Iterable["Game"]) -> "Game":
        """One batch from markets of any sizes, padded with banks that have nothing to trade.

        If any game has links, the batch has all the links of all, each with a limit of zero in the
        games that lack it.

        Args:
            games: The games, which must have one batch shape. The new axis comes before it.

        >>> import lendjax as lj
        >>> games = [lj.Game([1], [2, 3], 0, 1), lj.Game([1, 2, 3], [4], 0, 1)]
        >>> lj.Game.stack(games).budgets.tolist()
        [[1.0, 0.0, 0.0], [1.0, 2.0, 3.0]]
        """
        games = list(games)
        if not games or not all(isinstance(game, Game) for game in games):
            raise ValueError("Game.stack needs a list of at least one Game.")
        if len(batches := {game.batch_shape for game in games}) > 1:
            raise ValueError(f"Stacked games must share one batch shape, but have {batches}.")
        if any(game.links is not None for game in games):
            games = [game.sparse() for game in games]
        owned = [game.links for game in games if game.links is not None]
        fields, links = stacking.stack([fields_of(game) for game in games], owned, *batches)
        return beside(Game(**fields, links=links), games)

    def _whole(self, batch: tuple[int, ...]) -> "Game":
        axes, dtype = len(pairs_of(self)), precision_of(self)
        fields = {
            name: with_batch(jnp.asarray(value, dtype), batch, checks.own_axes(name, axes))
            for name, value in fields_of(self).items()
        }
        return edited(self, **fields)

    def __repr__(self) -> str:
        fields = fields_of(self)
        if is_traced(self) or not all(map(eqx.is_array, fields.values())) or len(fields) < 4:
            return eqx.tree_pformat(self)
        try:
            batch, (m, n) = self.batch_shape, size_of(self)
        except ValueError:  # a pytree in the shape of a game, such as a Jacobian
            return eqx.tree_pformat(self)
        host = {name: np.asarray(value) for name, value in fields.items()}
        rows = {name: f"{span(host[name].sum(axis=-1))} in all" for name in ("budgets", "demands")}
        rows["corridor"] = f"floor {span(host['r_min'])}, ceiling {span(host['r_max'])}"
        rows["links"] = "every pair" if self.links is None else f"{len(self.links):,}"
        rows |= {name: span(host[name]) for name in checks.FIELDS[4:] if name in host}
        banks = f"{counted(m, 'lender')} and {counted(n, 'borrower')}"
        return listing(f"Game batch {batch} of {banks}" if batch else f"Game: {banks}", rows)


def _varies(game: Game, name: str) -> bool:
    """Whether a friction has a value of its own for each pair."""
    value = getattr(game, name)
    return value is not None and any(size > 1 for size in value.shape[len(game.batch_shape) :])


def fields_of(game: Game) -> dict[str, Array]:
    """The numbers that are present, by name."""
    return {name: v for name in checks.FIELDS if (v := getattr(game, name)) is not None}


def size_of(game: Game) -> tuple[int, int]:
    """The numbers of lenders and of borrowers."""
    return np.shape(game.budgets)[-1], np.shape(game.demands)[-1]


def pairs_of(game: Game) -> tuple[int, ...]:
    """The shape of one game's allocation."""
    return size_of(game) if game.links is None else (len(game.links),)


def edited(game: Game, **fields: Array) -> Game:
    """A copy of `game` with some fields replaced, without any checks."""
    return eqx.tree_at(lambda g: [getattr(g, name) for name in fields], game, [*fields.values()])


def on_links(game: Game, links: Links) -> Game:
    """A dense `game` with only these of its pairs."""
    fields = fields_of(game)
    for name in fields.keys() & checks.FRICTIONS:
        fields[name] = networks.at_links(fields[name], links, size_of(game))
    return beside(Game(**fields, links=links), game)


def require_game(game: object) -> None:
    """Raise unless `game` is a `Game`. It may have been edited as a pytree since it was made."""
    if not isinstance(game, Game):
        raise TypeError(
            f"Expected a Game, but got a {type(game).__name__}. Game.stack joins a list of games."
        )
    if game.links is not None:
        game.links._require_within(size_of(game))  # compiled code does not check its indices


def require_one(game: Game, asker: str) -> None:
    """Raise unless `game` is a single market. The message names the function `asker`."""
    require_game(game)
    if game.batch_shape:
        raise ValueError(
            f"{asker} takes one market, but the game has batch shape {game.batch_shape}. "
            "Pick one with game[i]."
        )


def as_allocation(game: Game, value: Numbers, name: str) -> tuple[Array, tuple[int, ...]]:
    """Convert `value` to loans in the game's precision. Returns them and their batch shape."""
    loans, pairs = as_floats(name, value, precision_of(game)), pairs_of(game)
    if loans.shape[-len(pairs) :] != pairs:
        meaning = "lenders by borrowers" if game.links is None else "one loan per link"
        raise ValueError(
            f"{name} must end in the shape {pairs}, {meaning}, but has shape {loans.shape}."
        )
    batch = loans.shape[: -len(pairs)]
    try:
        np.broadcast_shapes(batch, game.batch_shape)
    except ValueError:
        raise ValueError(
            f"{name} has batch shape {batch}, but the game has {game.batch_shape}."
        ) from None
    if not is_traced(loans):
        host = jax.device_get(loans)
        checks.require(name, host, np.isfinite(host), "finite")
    return jax.device_put(np.array(loans)) if isinstance(loans, np.ndarray) else loans, batch
