"""Actors on Ray."""

import os
import socket
from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.exceptions import RayActorError, RayTaskError

from hertzfleet.sims.backend import ActorLostError, Backend


class Host:
    """Holds one plain object in a Ray actor."""

    def build(self, build: Callable[..., object], arguments: tuple[object, ...]) -> dict[str, Any]:
        self._held = build(*arguments)
        node = ray.get_runtime_context().get_node_id()
        return {"node": node, "host": socket.gethostname(), "pid": os.getpid()}

    def call(self, method: str, arguments: tuple[object, ...]) -> Any:
        return getattr(self._held, method)(*arguments)


class RayBackend(Backend):
    def __init__(self) -> None:
        self.cpus = max(int(ray.cluster_resources().get("CPU", 1)), 1)
        # Actors take turns, so they reserve no CPU: more of them than cores may run.
        self._host = ray.remote(num_cpus=0, scheduling_strategy="SPREAD")(Host)
        self._recipes: dict[str, tuple[Callable[..., object], tuple[object, ...]]] = {}
        self._handles: dict[str, Any] = {}
        self._built: dict[str, Any] = {}

    def spawn(self, name: str, build: Callable[..., object], *arguments: object) -> str:
        self._recipes[name] = (build, arguments)
        self._handles[name] = self._host.remote()
        self._built[name] = self._handles[name].build.remote(build, arguments)
        return name

    def scatter(
        self, actors: Sequence[str], method: str, arguments: Sequence[tuple[object, ...]]
    ) -> list[Any]:
        pairs = zip(actors, arguments, strict=True)
        pending = [self._handles[actor].call.remote(method, given) for actor, given in pairs]
        return [_answer(actor, answer) for actor, answer in zip(actors, pending, strict=True)]

    def places(self) -> dict[str, dict[str, Any]]:
        return {actor: _answer(actor, built) for actor, built in self._built.items()}

    def close(self) -> None:
        for handle in self._handles.values():
            ray.kill(handle)


def _answer(actor: str, pending: Any) -> Any:
    try:
        return ray.get(pending)
    except RayTaskError as error:
        raise error.cause from error
    except RayActorError as error:
        raise ActorLostError(f'actor "{actor}" was lost.') from error
