"""From a URL and `storage_options` to fsspec's driver, and what the drivers' errors mean."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

# Requests that one process has in flight. An object store answers each slowly, but any number at once.
REQUESTS_AT_ONCE = 64

_CACHES = ("simplecache", "filecache", "blockcache")
_CACHE_PREFIX = re.compile(rf"({'|'.join(_CACHES)})::")
_WEB = ("http", "https")
# Under these keys, `storage_options` holds the options of one kind of storage.
_SECTIONS = {"s3", "s3a", "gs", "gcs", "az", "abfs", "sftp", "zip", *_WEB, *_CACHES}
_CACHE_OPTIONS = {"cache_storage", "cache_check", "check_files", "expiry_time", "same_names"}
_open_caches: dict[str, Any] = {}


def split_cache(url: str) -> tuple[str | None, str]:
    """The kind of local cache that the URL asks for, as in simplecache::s3://bucket/key, and the URL behind it."""
    match = _CACHE_PREFIX.match(url)
    return (match[1], url[match.end() :]) if match else (None, url)


def protocol_of(url: str) -> str:
    return split_cache(url)[1].partition("://")[0]


def is_web(url: str) -> bool:
    return protocol_of(url) in _WEB


def open_driver(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """The file system behind any cache, and the path as it spells it."""
    import fsspec

    _, url = split_cache(url)
    if "::" in url.partition("?")[0] and not is_web(url):  # any other chain is fsspec's to interpret
        return fsspec.core.url_to_fs(url, **options)
    return fsspec.core.url_to_fs(url, **driver_options(protocol_of(url), options))


def driver_options(protocol: str, options: Mapping[str, Any]) -> dict[str, Any]:
    if protocol == "file":
        return {}
    # Other processes write to the same folders, so a cached listing would go stale.
    own: dict[str, Any] = {"use_listings_cache": False}
    own |= {key: value for key, value in options.items() if key not in _SECTIONS | _CACHE_OPTIONS}
    own |= options.get(protocol) or {}
    if protocol in ("s3", "s3a"):
        import fsspec

        configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        # botocore would let ten requests through at a time.
        own["config_kwargs"] = {"max_pool_connections": REQUESTS_AT_ONCE, **own.get("config_kwargs", configured)}
    return own


def open_cache(url: str, options: Mapping[str, Any]) -> Any | None:
    """The file system that keeps local copies, if the URL asks for one."""
    import fsspec

    cache, target = split_cache(url)
    if cache is None:
        return None
    own = {key: value for key, value in options.items() if key in _CACHE_OPTIONS} | (options.get(cache) or {})
    protocol = protocol_of(target)
    settings = {"target_protocol": protocol, "target_options": driver_options(protocol, options), **own}
    # fsspec would make one for each thread, each with a temporary folder of its own.
    key = fsspec.utils.tokenize(cache, settings)
    if key not in _open_caches:
        _open_caches.setdefault(key, fsspec.filesystem(cache, **settings))
    return _open_caches[key]


def listed_path(fs: Any, path: str) -> str:
    """The path as the driver's listings spell it: absolute, and without a protocol. The method is private."""
    return fs._strip_protocol(path).rstrip("/")


def plain_error(error: Exception) -> Exception:
    """A web server's answer as the error that other storage would raise.

    fsspec reports a refusal in aiohttp's terms or, like a server that is down, as a missing file.
    """
    cause = error.__cause__ if isinstance(error, FileNotFoundError) and error.__cause__ else error
    if not isinstance(cause, Exception) or not type(cause).__module__.startswith("aiohttp"):
        return error
    status = getattr(cause, "status", None)
    if status in (404, 410):
        return FileNotFoundError(f"HTTP {status}")
    if status in (400, 401, 403):  # a signed URL whose signature does not fit draws any of them
        return PermissionError(f"HTTP {status}")
    return cause
