"""Reads the bytes of inputs on S3 through obstore, which takes a fraction of s3fs's processor time and not the GIL.

s3fs stays in charge. It finds the endpoint and the credentials, and it serves whatever obstore does not, so its
errors and retries are the only ones that a user meets.
"""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

# With any other option, such as encryption or versions, only s3fs is known to do what was asked.
_PLAIN_OPTIONS = {"key", "secret", "token", "anon", "profile", "endpoint_url", "use_listings_cache"}
_PLAIN_SECTIONS = {"client_kwargs": {"endpoint_url", "region_name"}, "config_kwargs": {"max_pool_connections"}}
# obstore has rules of its own for escaping any other key.
_PLAIN_KEY = re.compile(r"[\w=.-]+(/[\w=.-]+)*", re.ASCII)
# botocore renews credentials at least this long before they end.
_CREDENTIALS_LAST = timedelta(minutes=10)

_lock = threading.Lock()
_buckets: dict[tuple[int, Any, str], _Bucket] = {}


def read(fs: Any, path: str, start: int | None, stop: int | None, by_s3fs: Callable[[], Any]) -> Any:
    """These bytes of the object, as for `Location.read_part`."""
    name, _, key = path.partition("/")
    with _lock:
        if (os.getpid(), fs, name) not in _buckets:
            _buckets[os.getpid(), fs, name] = _Bucket(_open_store(fs, name))
        bucket = _buckets[os.getpid(), fs, name]
    return bucket.read(key, start, stop, by_s3fs) if _PLAIN_KEY.fullmatch(key) else by_s3fs()


class _Bucket:
    def __init__(self, store: Any | None) -> None:
        self._store = store
        self._has_served = False

    def read(self, key: str, start: int | None, stop: int | None, by_s3fs: Callable[[], Any]) -> Any:
        if (store := self._store) is None:
            return by_s3fs()
        options: dict[str, Any] = {}
        if start is not None:
            options["range"] = {"suffix": -start} if stop is None else (start, stop)
        try:
            data = memoryview(store.get(key, options=options).bytes())
        except Exception as error:  # obstore has types of its own
            if isinstance(error, FileNotFoundError) and self._has_served:
                raise FileNotFoundError(key) from None
        else:
            self._has_served = True
            return data
        data = by_s3fs()
        if not self._has_served:  # the bucket is in another region, say, or behind a proxy
            self._store = None
        return data


def _open_store(fs: Any, bucket: str) -> Any | None:
    try:
        from obstore.store import S3Store
    except ImportError:
        return None
    if not all(_is_plain(key, value) for key, value in fs.storage_options.items()):
        return None
    client = fs.s3.meta
    # obstore reads the environment too, and must not be sent elsewhere by it.
    if any(name.startswith("AWS_ENDPOINT") and url != client.endpoint_url for name, url in os.environ.items()):
        return None
    signing: dict[str, Any] = {"skip_signature": True} if fs.anon else {"credential_provider": lambda: _credentials(fs)}
    try:
        return S3Store(
            bucket,
            endpoint=client.endpoint_url,
            region="us-east-1" if client.region_name in (None, "aws-global") else client.region_name,
            virtual_hosted_style_request=False,
            client_options={"allow_http": client.endpoint_url.startswith("http://"), "timeout": "120s"},
            retry_config={"max_retries": 0},
            **signing,
        )
    except Exception:  # a setting in the environment that it does not understand
        return None


def _is_plain(key: str, value: Any) -> bool:
    return key in _PLAIN_OPTIONS or (key in _PLAIN_SECTIONS and set(value or ()) <= _PLAIN_SECTIONS[key])


def _credentials(fs: Any) -> dict[str, Any]:
    from fsspec.asyn import sync

    async def from_session() -> tuple[str, str, str | None]:
        found = await (await fs.session.get_credentials()).get_frozen_credentials()
        return found.access_key, found.secret_key, found.token

    key, secret, token = (fs.key, fs.secret, fs.token) if fs.key else sync(fs.loop, from_session)
    expiry = datetime.now(UTC) + _CREDENTIALS_LAST
    return {"access_key_id": key, "secret_access_key": secret, "token": token, "expires_at": expiry}
