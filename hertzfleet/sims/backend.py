"""Where actors live. Studies see only this interface, so they run alike inline and on Ray."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from hertzfleet.errors import InputError, RunError

BACKENDS = ("ray", "inline")


class ActorLostError(RunError):
    """An actor died or fell silent. `Backend.replace_lost` brings it back, without its state."""


class Backend(ABC):
    """Hosts plain objects as actors, which are known by name."""

    cpus: int

    @abstractmethod
    def spawn(self, name: str, build: Callable[..., object], *arguments: object) -> str:
        """Start an actor that holds `build(*arguments)`, and return its name."""

    @abstractmethod
    def scatter(
        self, actors: Sequence[str], method: str, arguments: Sequence[tuple[object, ...]]
    ) -> list[Any]:
        """Call a method of each actor at once, each with its own arguments."""

    @abstractmethod
    def places(self) -> dict[str, dict[str, Any]]:
        """Where each actor runs."""

    def replace_lost(self) -> list[str]:
        """Build lost actors anew from their arguments, and return their names."""
        return []

    def broadcast(self, actors: Sequence[str], method: str, *arguments: object) -> list[Any]:
        return self.scatter(actors, method, [arguments] * len(actors))

    def call(self, actor: str, method: str, *arguments: object) -> Any:
        return self.scatter([actor], method, [arguments])[0]


class InlineBackend(Backend):
    """Every actor in this process."""

    cpus = 1

    def __init__(self) -> None:
        self._actors: dict[str, object] = {}

    def spawn(self, name: str, build: Callable[..., object], *arguments: object) -> str:
        self._actors[name] = build(*arguments)
        return name

    def scatter(
        self, actors: Sequence[str], method: str, arguments: Sequence[tuple[object, ...]]
    ) -> list[Any]:
        pairs = zip(actors, arguments, strict=True)
        return [getattr(self._actors[actor], method)(*given) for actor, given in pairs]

    def places(self) -> dict[str, dict[str, Any]]:
        return {}


def check_backend(backend: str, address: str | None, actors: int | None) -> None:
    if backend not in BACKENDS:
        raise InputError(f'backend "{backend}" is unknown. Choose ray or inline.')
    if backend == "inline" and address:
        raise InputError("an address needs the ray backend. Drop --address or --backend inline.")
    if actors is not None and actors < 1:
        raise InputError(f"actors is {actors}. Ask for at least 1, or leave it out.")


@contextmanager
def open_backend(backend: str, address: str | None) -> Iterator[Backend]:
    if backend == "inline":
        from threadpoolctl import threadpool_limits

        # As in an actor. Threads slow these small matrices down, and change their rounding.
        with threadpool_limits(1):
            yield InlineBackend()
        return
    from hertzfleet.sims.launcher import ray_session

    with ray_session(address):
        from hertzfleet.sims.ray_backend import RayBackend

        actors = RayBackend()
        try:
            yield actors
        finally:
            actors.close()
