"""The one place that starts Ray, with the settings that keep it on this machine."""

import logging
import os
import secrets
import signal
import site
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def ray_session(address: str | None = None) -> Iterator[None]:
    """Start a local Ray, or join the one at `address`. A Ray that is already up is left alone."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
        return
    with tempfile.TemporaryDirectory(prefix="hertzfleet-", ignore_cleanup_errors=True) as home:
        settings = {} if address else _local_settings(Path(home))
        try:
            with _environment({"RAY_USAGE_STATS_ENABLED": "0", **settings}), _own_signals():
                _start(address)
            yield
        finally:
            _stop()


def _local_settings(home: Path) -> dict[str, str]:
    # Without this file Ray asks cloud metadata addresses what machine it is on.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),  # packages under the real home stay importable
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # binds to loopback, on every system
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_TMPDIR": str(home),
    }


def _start(address: str | None) -> None:
    import ray
    from ray._private import ray_constants

    _forget_token()
    if address:
        ray.init(address=address, logging_level=logging.ERROR)
        return
    # Ray reads this when it is first imported, which the caller may have done already.
    ray_constants.ENABLE_RAY_CLUSTER = False
    ray.init(address="local", include_dashboard=False, logging_level=logging.ERROR)


def _stop() -> None:
    if "ray" in sys.modules:
        sys.modules["ray"].shutdown()
        _forget_token()


def _forget_token() -> None:
    """Make Ray read its token and authentication mode from the environment again."""
    from ray._raylet import AuthenticationTokenLoader, Config

    Config.initialize("")
    AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _own_signals() -> Iterator[None]:
    """Take back the handler of SIGTERM, which Ray replaces when it starts."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
