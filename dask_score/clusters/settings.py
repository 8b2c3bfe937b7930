"""The settings that local and queue clusters share: worker memory, HTTP ports and TLS."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask_score.errors import InputError, RunError
from dask_score.job.config import Cluster, Tls

if TYPE_CHECKING:
    from distributed import Security

# The plan bounds memory, so workers need not spill, which would write pickles, nor pause, which without spilling
# could last for ever.
WORKER_SETTINGS: dict[str, Any] = {
    f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause", "terminate")
}
LOCAL_SETTINGS = WORKER_SETTINGS | {
    # Dask's default hands every freed array back to the system, and the next one pays for fresh pages.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Its monitors wake every process up to a hundred times a second, on the cores that the tasks need.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


def http_options(spec: Cluster) -> dict[str, Any]:
    """A scheduler opens an HTTP port even without a dashboard, and by default on every interface."""
    return {"dashboard": spec.dashboard is not None, "dashboard_address": f"127.0.0.1:{spec.dashboard or 0}"}


def tls_security(tls: Tls) -> Security:
    """The same certificate for the client, the scheduler and the workers."""
    from distributed import Security

    for name, path in tls:
        if path and not (os.path.isfile(path) and os.access(path, os.R_OK)):
            raise InputError(f"`cluster.tls.{name}`: cannot read {path}. Check the path and its permissions.")
    files = {"cert": tls.cert, "key": tls.key or tls.cert}
    roles = {f"tls_{role}_{kind}": files[kind] for role in ("client", "scheduler", "worker") for kind in files}
    security = Security(require_encryption=True, tls_ca_file=tls.ca_file, **roles)
    try:
        security.get_connection_args("client")
    except OSError:
        raise InputError("`cluster.tls`: the files must be PEM, and `key` must be the key of `cert`.") from None
    return security


@contextmanager
def temporary_tls(shared_folder: str) -> Iterator[Tls]:
    """New credentials in a private folder, which is removed afterwards.

    Left to itself, dask-jobqueue writes the key into the working directory.
    """
    from distributed import Security

    try:
        secrets = Security.temporary()
    except ImportError:
        raise InputError(
            "Temporary TLS credentials need `cryptography`. Install dask-score's `jobqueue` extra."
        ) from None
    try:
        os.makedirs(shared_folder, exist_ok=True)
        private = tempfile.TemporaryDirectory(prefix="tls-", dir=shared_folder, ignore_cleanup_errors=True)
    except OSError as error:
        raise RunError(
            f"Cannot keep TLS credentials in {shared_folder}: {error.strerror}. "
            "Set `cluster.options.shared_temp_directory` to a folder that the nodes share."
        ) from None
    with private as folder:
        cert, key = Path(folder, "cert.pem"), Path(folder, "key.pem")
        for file, text in ((cert, secrets.tls_worker_cert), (key, secrets.tls_worker_key)):
            file.touch(0o600)
            file.write_text(text)
        yield Tls(ca_file=str(cert), cert=str(cert), key=str(key))  # it signs itself
