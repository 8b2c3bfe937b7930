"""A read-only S3 server on loopback that answers as late as an object store, so that waiting can be measured.

It runs as a process of its own, which prints its URL. Each folder within the one that it serves is a bucket.
"""

from __future__ import annotations

import asyncio
import json
import os
import subprocess
import sys
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree.ElementTree import Element, SubElement, tostring

LATENCY_SECONDS = 0.04
BYTES_A_SECOND = 80e6  # for each request
_KEYS_A_PAGE = 1000


@dataclass
class Traffic:
    requests: int = 0
    bytes: int = 0
    most_at_once: int = 0


class _Store:
    def __init__(self, root: Path) -> None:
        self._root = root.resolve()
        self._traffic = Traffic()
        self._waiting = 0

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                request, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
                method, target, _ = request.split()
                headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
                await self._answer(method, target, headers.get("range"), writer)
        writer.close()

    async def _answer(self, method: str, target: str, asked: str | None, writer: asyncio.StreamWriter) -> None:
        url = urlsplit(target)
        if url.path == "/":
            _send(writer, method, 200, json.dumps(asdict(self._traffic)).encode())
            self._traffic = Traffic()
            return
        self._traffic.requests += 1
        await self._wait(LATENCY_SECONDS)
        path = (self._root / unquote(url.path).strip("/")).resolve()
        if path.parent == self._root and path.is_dir():
            _send(writer, method, 200, _listing(path, dict(parse_qsl(url.query))))
        elif path.is_file() and self._root in path.parents:
            await self._send_file(method, path, asked, writer)
        else:
            _send(writer, method, 404, b"<Error><Code>NoSuchKey</Code></Error>")

    async def _send_file(self, method: str, path: Path, asked: str | None, writer: asyncio.StreamWriter) -> None:
        facts = path.stat()
        part = range(facts.st_size)
        headers = {"ETag": _etag(facts), "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}
        if asked:
            first, last = asked.removeprefix("bytes=").split("-")
            part = part[int(first) : int(last) + 1 if last else None] if first else part[-int(last) :]
            if not part:
                return _send(writer, method, 416, b"<Error><Code>InvalidRange</Code></Error>")
            headers["Content-Range"] = f"bytes {part[0]}-{part[-1]}/{facts.st_size}"
        writer.write(_head(206 if asked else 200, len(part), headers))
        if method == "GET" and part:
            self._traffic.bytes += len(part)
            await self._wait(len(part) / BYTES_A_SECOND)
            with path.open("rb") as file:
                await asyncio.get_running_loop().sendfile(writer.transport, file, part.start, len(part))

    async def _wait(self, seconds: float) -> None:
        self._waiting += 1
        self._traffic.most_at_once = max(self._traffic.most_at_once, self._waiting)
        await asyncio.sleep(seconds)
        self._waiting -= 1


def _head(status: int, size: int, headers: dict[str, str]) -> bytes:
    lines = [f"HTTP/1.1 {status} .", f"Content-Length: {size}", *(f"{name}: {text}" for name, text in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode()


def _send(writer: asyncio.StreamWriter, method: str, status: int, body: bytes) -> None:
    writer.write(_head(status, len(body), {}) + (body if method == "GET" else b""))


def _etag(facts: os.stat_result) -> str:
    return f'"{facts.st_mtime_ns}-{facts.st_size}"'


def _listing(bucket: Path, query: dict[str, str]) -> bytes:
    """One page of ListObjectsV2."""
    prefix = query.get("prefix", "")
    keys = []
    for folder, folders, files in os.walk(bucket / prefix.rpartition("/")[0]):
        start = f"{folder}/".removeprefix(f"{bucket}/")
        keys += [start + name for name in files]
        if "delimiter" in query:
            keys += [f"{start}{name}/" for name in folders]
            break
    keys = sorted(key for key in keys if key.startswith(prefix) and key > query.get("continuation-token", ""))
    shown = keys[: min(int(query.get("max-keys", _KEYS_A_PAGE)), _KEYS_A_PAGE)]
    page = Element("ListBucketResult")
    _add(page, KeyCount=len(shown), IsTruncated=json.dumps(len(shown) < len(keys)))
    if len(shown) < len(keys):
        _add(page, NextContinuationToken=shown[-1])
    for key in shown:
        if key.endswith("/"):
            _add(SubElement(page, "CommonPrefixes"), Prefix=key)
        else:
            facts = (bucket / key).stat()
            _add(SubElement(page, "Contents"), Key=key, Size=facts.st_size, ETag=_etag(facts))
    return tostring(page)


def _add(parent: Element, **texts: object) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)


@dataclass(frozen=True)
class SlowStore:
    url: str

    @property
    def options(self) -> dict[str, Any]:
        return {"endpoint_url": self.url, "key": "dummy", "secret": "dummy"}

    def traffic(self) -> Traffic:
        """Since the last call."""
        with urllib.request.urlopen(self.url) as answer:
            return Traffic(**json.load(answer))


@contextmanager
def slow_store(folder: Path) -> Iterator[SlowStore]:
    with subprocess.Popen([sys.executable, "-P", __file__, str(folder)], stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout is not None
            yield SlowStore(server.stdout.readline().strip())
        finally:
            server.kill()


async def _main(folder: str) -> None:
    server = await asyncio.start_server(_Store(Path(folder)).serve, "127.0.0.1", 0, backlog=512)
    print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(_main(sys.argv[1]))
