"""A proxy before an S3 server, which fails as a real one does."""

import re
import threading
import time
from contextlib import closing
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.servers import s3_uri


class UnreliableS3(ThreadingHTTPServer):
    """Its `fault` is None, "slow down", "hang up", or seconds before each answer."""

    daemon_threads = True

    def __init__(self, uri, host="127.0.0.1"):
        super().__init__((host, 0), _UnreliableHandler)
        self.target = re.search(r"endpoint_override=([^&]+)", uri)[1]
        self.uri = s3_uri(f"{host}:{self.server_port}")
        self.fault, self.refused = None, 0
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client may give up before its answer."""


class _UnreliableHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def _serve(self):
        body, fault = self._body(), self.server.fault
        self.close_connection = True
        if isinstance(fault, str):
            self.server.refused += 1
            if fault == "slow down":
                self._answer(503, {}, b"<Error><Code>SlowDown</Code><Message>Slow down</Message></Error>")
            return
        time.sleep(fault or 0)
        headers = {k: v for k, v in self.headers.items() if k.lower() not in ("expect", "transfer-encoding")}
        with closing(HTTPConnection(self.server.target)) as link:
            link.request(self.command, self.path, body, headers)
            answer = link.getresponse()
            self._answer(answer.status, dict(answer.getheaders()), answer.read())

    do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = _serve

    def _body(self):
        if self.headers.get("Transfer-Encoding") != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        chunks = []
        while length := int(self.rfile.readline(), 16):
            chunks.append(self.rfile.read(length + 2)[:-2])
        self.rfile.readline()
        return b"".join(chunks)

    def _answer(self, status, headers, content):
        self.send_response_only(status)
        for name, value in ({"Content-Length": len(content)} | headers | {"Connection": "close"}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else content)
