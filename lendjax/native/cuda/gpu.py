"""Decide whether the CUDA kernel runs, and on what: a card, an assumed card, or the emulator."""

import ctypes
import hashlib
import warnings
from functools import cache
from typing import NamedTuple

import jax

from lendjax.devices import lowering, paths
from lendjax.devices.forms import Refusal
from lendjax.native import loader
from lendjax.native.cuda import compiler, emulator
from lendjax.native.cuda.teams import A100, Card, Team

_DRIVER = "libcuda.so.1"


class Image(NamedTuple):
    """A compiled kernel."""

    name: str
    code: bytes


class Gpu(NamedTuple):
    """The cards that this process launches the kernel on."""

    card: Card
    ordinals: tuple[int, ...]  # none if a program is only compiled here, for an assumed card
    driver: str = _DRIVER

    @property
    def emulated(self) -> bool:
        return self.driver != _DRIVER

    @property
    def target(self) -> str:
        return loader.target("launch")

    def image(self, team: Team) -> Image:
        """The kernel for `team`, once every card has accepted it. Raises `Refusal` otherwise."""
        source = team.variant.source
        if self.emulated:
            code = emulator.image(source)
        else:
            code = compiler.cubin(source, self.card.architecture)
        image = Image(hashlib.sha256(code).hexdigest()[:32], code)
        sizes = ctypes.c_size_t(len(code)), team.threads_of_block
        shared = ctypes.c_size_t(team.shared_bytes_of_block)
        for ordinal in self.ordinals:
            _ask("admit", self.driver, ordinal, image.name.encode(), code, *sizes, shared)
        return image


class FallbackWarning(RuntimeWarning):
    """Pure JAX runs where the CUDA kernel was wanted."""


def state() -> Gpu | None:
    """Where the kernel runs. Gives `None` if it is turned off, has no card, or cannot run."""
    return None if lowering.MISSING else prepared(paths.chosen())


@cache
def prepared(path: str) -> Gpu | None:
    """Prepare the kernel for one of the `paths`."""
    if path in ("0", "blocks") or (path not in ("cuda", "emulate") and not _ordinals()):
        return None
    try:
        return _emulated() if path == "emulate" else _real()
    except Refusal as refusal:
        warn(refusal)
        return None


def warn(refusal: Refusal) -> None:
    message = f"The CUDA kernel cannot run, so Newton on a GPU runs in pure JAX: {refusal}"
    warnings.warn(message, FallbackWarning, stacklevel=1)


def _emulated() -> Gpu:
    """The emulator's first card, which a program for the CPU launches on."""
    _register("launch_on_cpu", "cpu")
    return Gpu(_card(emulator.driver(), 0), (0,), emulator.driver())


def _real() -> Gpu:
    compiler.nvrtc_version()
    _register("launch", "CUDA")
    ordinals = _ordinals()
    return Gpu(_card(_DRIVER, ordinals[0]) if ordinals else A100, ordinals)


def _ordinals() -> tuple[int, ...]:
    try:
        return tuple(device.local_hardware_id for device in jax.local_devices(backend="cuda"))
    except RuntimeError:
        return ()


def _card(driver: str, ordinal: int) -> Card:
    facts = (ctypes.c_int * len(Card._fields))()
    _ask("describe", driver, ordinal, facts)
    return Card(*facts)


def _ask(question: str, driver: str, *arguments: object) -> None:
    """Call a function of `launcher.cc`, which answers with the driver's refusal or with nothing."""
    function = getattr(_launcher(), f"lendjax_{question}")
    function.restype = ctypes.c_char_p
    if refusal := function(driver.encode(), *arguments):
        raise Refusal(refusal.decode(errors="replace"))


@cache
def _register(handler: str, platform: str) -> None:
    capsule = jax.ffi.pycapsule(getattr(_launcher(), f"lendjax_{handler}"))
    jax.devices()  # start the back ends first, which a refused handler would break
    try:
        jax.ffi.register_ffi_target(loader.target("launch"), capsule, platform=platform)
    except RuntimeError as error:
        raise Refusal(f"XLA refuses its launcher ({error}); {loader.REBUILD}") from None


@cache
def _launcher() -> ctypes.CDLL:
    if (path := loader.find("launcher")) is None:
        raise Refusal("its launcher is not built; install lendjax again with GCC or Clang")
    try:
        return ctypes.CDLL(path)
    except OSError as error:
        raise Refusal(f"its launcher could not be loaded: {error}") from None
