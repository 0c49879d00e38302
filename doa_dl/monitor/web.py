"""The live page's server."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import flask
from werkzeug.serving import make_server

from doa_dl.errors import UserError, require
from doa_dl.monitor.board import Board

_HOST = "127.0.0.1"
DEFAULT_PORT = 8050
_LARGEST_NUMBER = 1e9

Reply = dict[str, Any]


def _field(name: str) -> object:
    body = flask.request.get_json()
    require(isinstance(body, dict), "the request must be a JSON object")
    return body.get(name)


def _number(name: str) -> float | None:
    value = _field(name)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < _LARGEST_NUMBER:
        raise UserError(f"{name} must be a number")
    return float(value)


def _time_s(board: Board) -> float | None:
    time_s = _number("time_s")
    require(time_s is None or 0 <= time_s <= board.now_s() + 1, "an event must lie between the start and now")
    return time_s


def create_app(board: Board) -> flask.Flask:
    app = flask.Flask(__name__, static_folder=Path(__file__).with_name("static"))
    # Another name for this address is another site's page, reaching in by DNS rebinding.
    app.config["TRUSTED_HOSTS"] = [_HOST, "localhost"]
    app.config["MAX_CONTENT_LENGTH"] = 4096
    app.add_url_rule("/", "page", lambda: app.send_static_file("index.html"))
    app.add_url_rule("/api/state", "state", lambda: board.snapshot(flask.request.args.get("since", 0, type=int)))

    @app.before_request
    def from_this_page_alone() -> None:
        # Another site's page can send JSON only after a preflight, which nothing here allows.
        if flask.request.method != "GET" and flask.request.origin not in (None, flask.request.host_url.rstrip("/")):
            flask.abort(403)

    @app.errorhandler(UserError)
    def refuse(error: UserError) -> tuple[Reply, int]:
        return {"error": str(error)}, 400

    @app.post("/api/events")
    def mark() -> tuple[Reply, int]:
        time_s = _time_s(board)
        return board.marks.add(board.now_s() if time_s is None else time_s, _field("text"))._asdict(), 201

    @app.patch("/api/events/<int:mark_id>")
    def correct(mark_id: int) -> Reply:
        return board.marks.correct(mark_id, _time_s(board), _field("text"))._asdict()

    @app.delete("/api/events/<int:mark_id>")
    def undo(mark_id: int) -> Reply:
        board.marks.undo(mark_id)
        return {}

    @app.put("/api/limits")
    def set_limits() -> Reply:
        board.set_alert_range(_number("low"), _number("high"))
        return {}

    @app.after_request
    def private(response: flask.Response) -> flask.Response:
        response.headers["Cache-Control"] = "no-store"
        response.headers["Content-Security-Policy"] = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
        return response

    return app


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((_HOST, DEFAULT_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:  # another monitor has the usual port
            return socket.create_server((_HOST, 0))
        raise UserError(f"cannot serve on port {port} ({error}): choose another --port") from error


@contextmanager
def serving(board: Board, port: int | None) -> Iterator[str]:
    """Serve on loopback from threads of its own, and yield the page's address."""
    app = create_app(board)
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    with _listen(port) as listener:
        port = listener.getsockname()[1]
        server = make_server(_HOST, port, app, threaded=True, fd=listener.fileno())
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://{_HOST}:{port}/"
        finally:
            server.shutdown()
            server.server_close()
