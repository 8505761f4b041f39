"""Serve a stream's health over HTTP. No request changes anything."""

import ipaddress
import json
import re
import socket
import sys
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import urlsplit

from lddr.errors import OptionError
from lddr.live.health.metrics import metrics
from lddr.live.health.monitor import Monitor
from lddr.live.health.page import ASSETS, LivePage, asset
from lddr.live.tally import Tally

_PLACE = re.compile(r"(?:(?:\[(?P<ipv6>[^]]+)\]|(?P<host>[^:]+)):)?(?P<port>\d{1,5})")
_POLICY = (
    # Neither script evaluates data, but plotly's WebGL traces need eval.
    "default-src 'none'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; connect-src 'self'; "
    "img-src data: blob:"
)


class HealthServer(ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # there it would let a second program take the same port

    def __init__(self, place: str, monitor: Monitor, page: LivePage, tally: Tally) -> None:
        parts = _PLACE.fullmatch(place)
        if not parts or int(parts["port"]) > 65_535:
            raise OptionError(f"--serve {place}: give a port such as 8080, or HOST:PORT to serve other machines.")
        host = parts["ipv6"] or parts["host"] or "127.0.0.1"
        self.address_family = socket.AF_INET6 if parts["ipv6"] else socket.AF_INET
        self.monitor, self.page, self.tally = monitor, page, tally
        try:
            super().__init__((host, int(parts["port"])), _Handler)
        except OSError as error:
            raise OptionError(
                f"--serve {place}: {error.strerror}. Give another port, or a host of this machine."
            ) from None
        self.is_private = _is_loopback(str(self.server_address[0]))
        tally.thread(lambda: self.serve_forever(poll_interval=0.1)).start()
        tally.tell(f"Serving on http://{f'[{host}]' if parts['ipv6'] else host}:{self.server_address[1]}/")
        if not self.is_private:
            tally.tell("Warning: whoever can reach that address can see the plant's readings. There is no password.")

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up is no news for the log."""


class _Handler(BaseHTTPRequestHandler):
    server: HealthServer
    timeout = 30

    def do_GET(self) -> None:
        path, health = urlsplit(self.path).path, self.server.monitor.health
        # A site that points its own name at 127.0.0.1 could otherwise read all this through a visitor's browser.
        if self.server.is_private and not _is_loopback(urlsplit(f"//{self.headers['Host'] or 'localhost'}").hostname):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", "Ask for localhost, or give --serve HOST:PORT.\n")
        elif path == "/healthz":
            brief = health.brief()
            status = HTTPStatus.OK if brief["status"] in ("ok", "degraded") else HTTPStatus.SERVICE_UNAVAILABLE
            self._send(status, "application/json", f"{json.dumps(brief)}\n")
        elif path == "/metrics":
            self._send(HTTPStatus.OK, "text/plain; version=0.0.4", metrics(health))
        elif path[1:] in ASSETS:
            self._send(HTTPStatus.OK, ASSETS[path[1:]], asset(path[1:]))
        elif path != "/":
            self._send(HTTPStatus.NOT_FOUND, "text/plain", "There are /, /healthz and /metrics.\n")
        else:
            if open_period := self.server.monitor.open_period:
                open_period.wanted_at = time.monotonic()
            try:
                page = self.server.page.render(health)
            except Exception as error:  # the page is not worth the stream, but must not fail unseen
                self.server.tally.tell_once(f"Warning: the live page cannot be drawn ({type(error).__name__}).")
                self._send(HTTPStatus.INTERNAL_SERVER_ERROR, "text/plain", f"The page cannot be drawn: {error!r}\n")
            else:
                self._send(HTTPStatus.OK, "text/html", page)

    do_HEAD = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        """Monitoring would fill the log."""

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)


def _is_loopback(host: str | None) -> bool:
    with suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    return False
