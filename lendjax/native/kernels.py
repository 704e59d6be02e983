"""Which compiled kernel solves a batch, if any."""

import math
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from lendjax.arrays.layout import Layout
from lendjax.arrays.sparse import SLOTS, Sparse
from lendjax.devices import batching
from lendjax.devices.forms import Refusal
from lendjax.native import loader
from lendjax.native.cuda import gpu as cuda
from lendjax.native.cuda.gpu import Gpu
from lendjax.native.cuda.plan import schedule
from lendjax.native.cuda.teams import warps_for_network

Kernel: TypeAlias = Gpu | Literal["cpu"]

_MOST_INDICES = 2**30  # of banks and of pairs, since the kernel's indices have 32 bits
# The CUDA kernel gives a game one multiprocessor. Pure JAX, which spreads it over the whole card,
# is faster for fewer than this many games that have more than this many numbers.
_FEW_GAMES = 16
_HUGE_NUMBERS = 2**17


@dataclass(frozen=True)
class Kernels:
    """The CPU's kernel, and the CUDA kernel if that is on. This is a `KernelChoice`."""

    gpu: Gpu | None

    def on(self, platform: str, games: int, numbers: int) -> Kernel | None:
        if self.gpu is not None and platform == ("cpu" if self.gpu.emulated else "cuda"):
            return None if games < _FEW_GAMES and numbers > _HUGE_NUMBERS else self.gpu
        return "cpu" if platform == "cpu" else None

    def warn(self, refusal: Refusal) -> None:
        cuda.warn(refusal)

    @property
    def serve_the_default_device(self) -> bool:
        """A program may be lowered for another device, so only speed may depend on this."""
        return self.gpu is not None or batching.default_device().platform == "cpu"


def kernels_for(layout: Layout) -> Kernels | None:
    """The kernels, if they are built and on, and can index games of this layout."""
    gpu, largest = cuda.state(), max(layout.lenders, layout.borrowers, math.prod(layout.shape))
    return Kernels(gpu) if largest < _MOST_INDICES and loader.state().instructions else None


def scheduled(layout: Sparse) -> Sparse:
    """`layout`, with the CUDA kernel's plan if that kernel is on."""
    if (gpu := cuda.state()) is None:
        return layout
    ends = (np.asarray(x) for x in (layout.lender_of_link, layout.borrower_of_link))
    lenders, borrowers = (x[x >= 0] for x in ends)
    # Padded sizes follow the slots that the links fill, so networks of one size get one team.
    slots = SLOTS * int(np.sum(-(-np.bincount(lenders) // SLOTS)))
    warps = warps_for_network(slots, layout.roundings.dtype, gpu.card)
    size = layout.lenders, layout.borrowers
    return replace(layout, schedule=schedule(lenders, borrowers, size, layout.slot.size, warps))
