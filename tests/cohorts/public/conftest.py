import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from doa_dl.cohorts.public import transfer


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serves `files`. A path in `faults` first gets each of the faults listed for it."""
    monkeypatch.setattr(transfer, "_FIRST_PAUSE_S", 0)
    monkeypatch.setenv("DOA_DL_DATA", str(tmp_path / "data"))
    state = SimpleNamespace(files={}, faults={}, requests=Counter(), offsets=[], ranges=True, before=lambda path: None)
    state.agents, state.retry_after = set(), None

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.requests[self.path] += 1
            state.agents.add(self.headers["User-Agent"])
            fault = state.faults[self.path].pop(0) if state.faults.get(self.path) else None
            offset = int(self.headers.get("Range", "bytes=0-")[6:-1]) * state.ranges
            body = state.files.get(self.path, b"")[offset:]
            state.offsets += [offset] * bool(offset)
            state.before(self.path)
            found = 404 if self.path not in state.files else 206 if offset else 200
            self.send_response(503 if fault == "busy" else found)
            self.send_header("Content-Length", str(len(body)))
            if fault == "busy" and state.retry_after:
                self.send_header("Retry-After", state.retry_after)
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if fault == "cut" else body[::-1] if fault == "wrong" else body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        state.url = f"http://127.0.0.1:{httpd.server_port}"
        threading.Thread(target=httpd.serve_forever, args=(0.02,), daemon=True).start()
        yield state
        httpd.shutdown()
