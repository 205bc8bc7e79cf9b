"""The server of the page that follows a run."""

import contextlib
import subprocess
import sys
import tempfile
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, HTTPServer, ThreadingHTTPServer
from importlib import resources
from pathlib import Path
from typing import Any

from mfray.errors import InputError
from mfray.report.live_page import LivePage
from mfray.storage.folder import RunFolder


class _Pages:
    """What the server answers. No slow page keeps the live one waiting."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._live, self._latest = folder, LivePage(folder), ""
        self._following, self._reporting = threading.Lock(), threading.Lock()

    def live(self) -> str:
        """While one request reads a long journal, the others get the page as it was."""
        if self._following.acquire(blocking=not self._latest):
            try:
                self._latest = self._live.html()
            finally:
                self._following.release()
        return self._latest

    def script(self) -> str:
        return resources.files("mfray.report").joinpath("live.js").read_text()

    def report(self) -> str:
        """In a process of its own, since matplotlib draws one chart at a time."""
        with self._reporting, tempfile.TemporaryDirectory(prefix="mfray-") as scratch:
            command = [sys.executable, "-P", "-m", "mfray", "report", str(self._folder.path)]
            done = subprocess.run([*command, "--out", scratch], capture_output=True, text=True)
            if done.returncode:
                raise InputError(done.stderr.strip().rpartition("\n")[2])
            return Path(scratch, "report.html").read_text(encoding="utf-8")


def server_for(folder: RunFolder, port: int) -> HTTPServer:
    """A read-only server on loopback. With port 0, any free one."""
    pages = _Pages(folder)
    by_path = {"/": pages.live, "/live.js": pages.script, "/report": pages.report}

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            with contextlib.suppress(ConnectionError):  # the browser has stopped waiting
                self._answer()

        def _answer(self) -> None:
            # Else a page of another site could read this one, through a name that it points here.
            if self.headers["Host"] not in (
                f"{h}:{server.server_port}" for h in ("127.0.0.1", "localhost")
            ):
                return self.send_error(HTTPStatus.FORBIDDEN, "Use the address that mfray printed")
            if self.path not in by_path:
                return self.send_error(HTTPStatus.NOT_FOUND)
            try:
                body = by_path[self.path]().encode(errors="backslashreplace")
            except (InputError, OSError) as error:
                return self.send_error(HTTPStatus.SERVICE_UNAVAILABLE, explain=str(error))
            kind = "javascript" if self.path == "/live.js" else "html"
            self.send_response(HTTPStatus.OK)
            self.send_header("Content-Type", f"text/{kind}; charset=utf-8")
            self.send_header("Cache-Control", "no-store")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    try:
        server = ThreadingHTTPServer(("127.0.0.1", port), Handler)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on {port}: {error}. Choose another.", ["port"]) from None
    return server
