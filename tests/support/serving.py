"""A folder served on loopback, as a web server or an S3 bucket with the usual shortcomings."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

VERSION = {"ETag": '"1"', "Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        file = server.folder / unquote(url.path).lstrip("/")
        asked = self.headers.get("Range") if server.ranges else None
        server.requests.append((self.command, url.path, asked))
        server.signatures.add((self.headers.get("User-Agent", ""), self.headers.get("Authorization", "")))
        if status := server.fault(url.path):
            return self.answer(status)
        if server.query and unquote(url.query) != unquote(server.query):
            return self.answer(403)
        if not file.is_file():
            return self.answer(server.absent)
        data = file.read_bytes()
        if not asked:
            return self.answer(200, data)
        first, last = asked.removeprefix("bytes=").split("-")
        start = int(first) if first else max(len(data) - int(last), 0)
        part = data[start : int(last) + 1 if first and last else None]
        if not part:
            return self.answer(416, b"<Error><Code>InvalidRange</Code></Error>")
        self.answer(206, part, {"Content-Range": f"bytes {start}-{start + len(part) - 1}/{len(data)}"})

    do_HEAD = do_GET

    def answer(self, status, body=b"", headers=None):
        codes = {403: b"AccessDenied", 404: b"NoSuchKey"}
        body = b"<Error><Code>%s</Code></Error>" % codes[status] if status in codes else body
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **VERSION, **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)


class Server(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, folder, absent=404, ranges=True, query=""):
        """It never lists. `absent` is its answer for anything but a file, and every URL must carry `query`."""
        super().__init__(("127.0.0.1", 0), Handler)
        self.folder, self.absent, self.ranges, self.query = folder, absent, ranges, query
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.s3_options = {"endpoint_url": self.url, "key": "dummy", "secret": "dummy"}
        self.requests = []
        self.signatures = set()
        self.fault = lambda path: None  # a status to answer with instead

    def handle_error(self, *_):
        pass  # a client may hang up


@contextmanager
def serving(folder, **shortcomings):
    with Server(folder, **shortcomings) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
