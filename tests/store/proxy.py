"""A proxy on loopback, before the tests' own S3 server, that spoils the requests which it is told to."""

import http.client
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SLOW_DOWN = b"<Error><Code>SlowDown</Code></Error>"


@contextmanager
def faulty_proxy(endpoint, fault_for):
    """`fault_for(method, path)` gives None, "slow down", or what follows a request that was applied: "500", "lost".

    An integer is the status of a response with no headers or body, and the request is not applied.
    """

    class Handler(BaseHTTPRequestHandler):
        def relay(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            fault = fault_for(self.command, self.path)
            if isinstance(fault, int):
                return self.answer(fault, [], b"")
            if fault == "slow down":
                return self.answer(503, [], SLOW_DOWN)
            server = http.client.HTTPConnection(endpoint.removeprefix("http://"))
            server.request(self.command, self.path, body, dict(self.headers))
            reply = server.getresponse()
            answer = reply.status, reply.getheaders(), reply.read()
            server.close()
            if fault is None:
                self.answer(*answer)
            elif fault != "lost":
                self.answer(500, [], b"")

        def answer(self, status, headers, body):
            self.send_response_only(status)
            for name, value in headers:
                if name.lower() not in ("content-length", "connection", "transfer-encoding"):
                    self.send_header(name, value)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_GET = do_PUT = do_POST = do_DELETE = relay

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_port}"
        proxy.shutdown()
