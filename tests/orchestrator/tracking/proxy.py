"""An HTTP proxy on loopback, which refuses or holds the requests that a test picks."""

import http.client
import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    body: bytes


class Proxy(ThreadingHTTPServer):
    """`rule` sees each request. It may wait. It returns a status to refuse with, or None to pass it on."""

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.target_port, self.uri = target_port, f"http://127.0.0.1:{self.server_port}"
        self.rule, self.held, self._closed = lambda request: None, [], threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def hold(self, request):
        """A rule that never answers."""
        self.held.append(request)
        self._closed.wait()
        return 503

    def close(self):
        self._closed.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def _answer(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, content = self.server.rule(Request(self.command, self.path, body)), b"No."
        if status is None:
            with closing(http.client.HTTPConnection("127.0.0.1", self.server.target_port)) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                status, content = (response := server.getresponse()).status, response.read()
        with suppress(OSError):  # The client has given up.
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = _answer

    def log_message(self, *_):
        pass
