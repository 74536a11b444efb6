"""A TAP service in a thread, which fails as it is told to."""

import contextlib
import gzip
import http.server
import io
import threading
import time
from urllib.parse import parse_qs

import numpy as np
from astropy.table import Table

ROWS = 300
_JOB = """<?xml version="1.0"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink" version="1.1">
<uws:jobId>{number}</uws:jobId><uws:phase>{phase}</uws:phase>
<uws:results><uws:result id="result" xlink:href="/async/{number}/results/result"/></uws:results>
<uws:errorSummary type="fatal"><uws:message>Unknown column</uws:message></uws:errorSummary></uws:job>"""


class Service:
    """`faults` has, for each of submit, poll and fetch, what its next requests meet. A last `...` repeats for ever."""

    def __init__(self, **faults):
        self.faults, self.queries, self.phases, self.deleted, self.requests = faults, [], [], [], []
        self.sent, self.ending, self.count_ending, self.case = ROWS, "COMPLETED", "COMPLETED", str

    def next_fault(self, step):
        self.requests.append(step)
        waiting = self.faults.get(step, [])
        return waiting[0] if waiting[1:] == [...] else waiting.pop(0) if waiting else None

    def result(self, number):
        columns = {"source_id": np.arange(self.sent)[::-1], "pmra": np.linspace(0, 1, self.sent)}
        columns = {"n": [ROWS]} if "COUNT(*)" in self.queries[number] else columns
        Table({self.case(name): each for name, each in columns.items()}).write(file := io.BytesIO(), format="votable")
        return file.getvalue()


def _handler(service):
    class Handler(http.server.BaseHTTPRequestHandler):
        def reply(self, status, body=b"", length=None, **headers):
            self.send_response(status)
            for name, value in (headers | {"Content_Length": length or len(body)}).items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body)

        def answer(self, fault, body):
            if isinstance(fault, int):
                self.reply(
                    fault, b"<VOTABLE><INFO name='QUERY_STATUS' value='ERROR'>No such table &lt;x&gt;</INFO></VOTABLE>"
                )
            elif fault == "page":
                self.reply(200, b"<html><body><h1>Down for maintenance</h1></body></html>")
            elif fault == "cut":
                self.reply(200, body[: len(body) // 2], len(body))
            elif fault in ("cut gzip", "cut gzip file"):
                encoding = {"Content_Encoding": "gzip"} if fault == "cut gzip" else {}
                self.reply(200, (packed := gzip.compress(body))[: len(packed) // 2], **encoding)
            elif fault == "slow":
                self.reply(200, length=len(body))
                with contextlib.suppress(OSError):
                    for index in range(len(body)):
                        self.wfile.write(body[index : index + 1])
                        time.sleep(0.05)
            elif fault != "hang up":
                self.reply(200, body)

        def do_POST(self):
            form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
            if self.path.endswith("/phase"):
                number = int(self.path.split("/")[2])
                service.phases[number] = (
                    service.count_ending if "COUNT(*)" in service.queries[number] else service.ending
                )
                self.reply(200)
            elif fault := service.next_fault("submit"):
                self.answer(fault, b"")
            else:
                service.queries += form["QUERY"]
                service.phases.append("PENDING")
                self.reply(303, Location=f"/async/{len(service.queries) - 1}")

        def do_GET(self):
            number = int(self.path.split("/")[2])
            if number in service.deleted:
                self.reply(404)
            elif self.path.endswith("/result"):
                self.answer(service.next_fault("fetch"), service.result(number))
            else:
                self.answer(
                    service.next_fault("poll"), _JOB.format(number=number, phase=service.phases[number]).encode()
                )

        def do_DELETE(self):
            service.deleted.append(int(self.path.split("/")[2]))
            self.reply(303, Location="/async")

        def log_message(self, *_):
            pass

    return Handler


@contextlib.contextmanager
def serving(**faults):
    service = Service(**faults)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), _handler(service)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        service.url = f"http://127.0.0.1:{server.server_port}"
        try:
            yield service
        finally:
            server.shutdown()
