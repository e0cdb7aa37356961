"""D-Wave's solver API on loopback, as far as Ocean's real client needs it."""

import base64
import hashlib
import json
import os
import re
import socket
import threading
import zlib
from collections import defaultdict, deque
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit
from uuid import uuid4

import dimod
import numpy as np
from dwave.cloud.testing import mocks
from dwave.samplers import SimulatedAnnealingSampler
from dwave.system.testing import MockDWaveSampler
from numba import njit

TOKEN = "FAKE-0f1e2d3c4b5a"
HYBRID, QPU = "fake_hybrid", "fake_qpu"
QPU_MICROSECONDS = 60_000  # in each hybrid call
GARBLED = {"empty": [], "error_entry": [{"error_code": 500, "error_msg": "Internal error"}]}


class Dropped(Exception):
    """Close the connection without a reply."""


@njit
def _anneal_pairs(couplings, field, temperatures):
    np.random.seed(0)
    bits = np.zeros(len(field))
    for temperature in temperatures:
        for first in range(0, len(field), 2):
            for flips in ((first, -1), (first + 1, -1), (first, first + 1)):
                one, other = flips
                rise = (1 - 2 * bits[one]) * field[one]
                if other >= 0:
                    joint = (1 - 2 * bits[one]) * couplings[one, other]
                    rise += (1 - 2 * bits[other]) * (field[other] + joint)
                if rise < temperature * np.random.exponential():
                    for index in flips:
                        if index >= 0:
                            field += (1 - 2 * bits[index]) * couplings[index]
                            bits[index] = 1 - bits[index]
    return bits


class Annealer:
    """Metropolis on the explicit model, flipping a pixel's two bits singly or together."""

    parameters = None

    def sample(self, model):
        count = model.num_variables
        linear, (first, second, values), _ = model.to_numpy_vectors(range(count))
        couplings = np.zeros((count, count))
        couplings[first, second] = couplings[second, first] = values
        temperatures = np.median(np.abs(couplings).max(1)) * np.geomspace(1, 0.003, 400)
        bits = _anneal_pairs(couplings, linear.copy(), temperatures)
        return dimod.SampleSet.from_samples_bqm((bits.astype(np.int8), range(count)), model)


class FakeLeap(ThreadingHTTPServer):
    """A hybrid solver that anneals locally, and a QPU that is Ocean's mock sampler.

    Attributes:
        faults: By stage ("solvers", "upload", "submit", "poll", "list", "load"), what its next
            requests meet: None, an HTTP status or "drop". A submission can also be accepted all
            the same ("drop_reply"; "late", which replies 504 and is listed only after `reveal`),
            or meet "reject" or a fate: "FAILED", "OFFLINE", "CANCELLED" or "PENDING". A poll, a
            listing and an accepted submission can get a reply of `GARBLED`, with status 200.
        before: Called with the stage of each request, before it is handled.
        problems: All that were accepted, by id.
        waiting: Set once a client has polled a problem that stays pending.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.faults = defaultdict(deque)
        self.problems, self.uploads, self.requests = {}, {}, []
        self.waiting = threading.Event()
        self.unlisted = set()
        self.reveal = self.unlisted.clear
        self.before = lambda stage: None
        self.annealer = Annealer()
        self.chip = MockDWaveSampler(
            topology_type="pegasus",
            topology_shape=[3],
            broken_nodes=[40],
            substitute_sampler=SimulatedAnnealingSampler(),
            substitute_kwargs={"num_sweeps": 100, "seed": 0},
        )
        timing = {"problem_timing_data": mocks.qpu_problem_timing_data("advantage")}
        self.solvers = {
            HYBRID: mocks.hybrid_bqm_solver_data(
                name=HYBRID,
                minimum_time_limit=[[1, 3.0], [1024, 3.0], [4096, 10.0], [10000, 40.0]],
                maximum_number_of_variables=10**6,
                maximum_number_of_biases=2 * 10**8,
            ),
            QPU: mocks.solver_configuration_data(
                identity={"name": QPU, "version": {"graph_id": "1"}},
                properties=self.chip.properties | timing,
            ),
        }

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def route(self, method, path, query, body):
        """The status and the JSON of the reply."""
        if found := re.fullmatch(r"solvers/remote/([^/]*)/?", path):
            if status := self._fault("solvers"):
                return _error(status)
            if not found[1]:
                return 200, list(self.solvers.values())
            return (200, self.solvers[found[1]]) if found[1] in self.solvers else _error(404)
        if path.startswith("bqm/multipart"):
            if status := self._fault("upload"):
                return _error(status)
            return 200, self._upload(path.split("/")[2:], body)
        if path == "problems/" and method == "POST":
            return self._submit(json.loads(body))
        if "label" in query:
            if status := self._fault("list"):
                return _error(status)
            same = [key for key, job in self.problems.items() if query["label"] in job["label"]]
            return 200, [self._status(key) for key in same if key not in self.unlisted]
        key = query.get("id") or path.split("/")[1]
        if key not in self.problems:
            return _error(404)
        if "id" in query:
            if status := self._fault("poll"):
                return _error(status)
            if self.problems[key]["fate"] == "PENDING":
                self.waiting.set()
            return 200, [self._status(key)]
        if status := self._fault("load"):
            return _error(status)
        status = self._status(key)
        done = status["status"] == "COMPLETED"
        return 200, status | ({"answer": self.problems[key]["answer"]} if done else {})

    def _fault(self, stage):
        self.before(stage)
        fault = self.faults[stage].popleft() if self.faults[stage] else None
        if fault == "drop":
            raise Dropped
        return fault

    def _upload(self, path, body):
        if not path:
            key = str(uuid4())
            self.uploads[key] = {}
            return {"id": key}
        parts = self.uploads[path[0]]
        if path[1] == "part":
            parts[int(path[2])] = body
        sums = [
            {"part_number": number, "checksum": hashlib.md5(part).hexdigest()}
            for number, part in list(parts.items())
        ]
        return {"status": "UPLOAD_IN_PROGRESS", "parts": sums} if path[1] == "status" else {}

    def _submit(self, jobs):
        (job,) = jobs
        fault = self._fault("submit")
        if isinstance(fault, int):
            return _error(fault)
        if fault == "reject":
            return 200, [{"error_code": 403, "error_msg": "Insufficient solver access time"}]
        answer = self._hybrid_answer(job) if job["type"] == "bqm" else self._qpu_answer(job)
        key = str(uuid4())
        fate = "COMPLETED" if fault in (None, "drop_reply", "late", *GARBLED) else fault
        self.problems[key] = job | {"answer": answer, "fate": fate}
        if fault == "late":
            self.unlisted.add(key)
            return _error(504)
        if fault in GARBLED:
            return _error(fault)
        if fault == "drop_reply":
            raise Dropped
        return 200, [self._status(key) | {"status": "PENDING"}]

    def _status(self, key):
        job = self.problems[key]
        status = {name: job[name] for name in ("type", "solver", "label")}
        status |= {"id": key, "status": job["fate"], "submitted_on": "2026-01-01T00:00:00Z"}
        if job["fate"] == "OFFLINE":
            return status | {"status": "FAILED", "error_message": "Solver is offline"}
        return status

    def _hybrid_answer(self, job):
        parts = self.uploads[job["data"]["data"]]
        model = dimod.BQM.from_file(b"".join(parts[number] for number in sorted(parts)))
        job["variables"], job["model"] = model.num_variables, model
        best = self.annealer.sample(model)
        order = sorted(model.variables, key=str)  # 0, 1, 10, 11, ...
        columns = [best.variables.index(label) for label in order]
        microseconds = round(1e6 * job["params"]["time_limit"])
        info = {"run_time": microseconds, "charge_time": microseconds}
        samples = dimod.SampleSet.from_samples_bqm(
            (best.record.sample[:, columns], order),
            model,
            info=info | {"qpu_access_time": QPU_MICROSECONDS},
            sort_labels=False,
        )
        return {"format": "bq", "data": samples.to_serializable()}

    def _qpu_answer(self, job):
        fields, couplings = (
            np.frombuffer(base64.b64decode(job["data"][key]), "<f8") for key in ("lin", "quad")
        )
        linear = {q: h for q, h in zip(self.chip.nodelist, fields, strict=True) if not np.isnan(h)}
        edges = [(u, v) for u, v in self.chip.edgelist if u in linear and v in linear]
        quadratic = {edge: j for edge, j in zip(edges, couplings, strict=True) if j}
        job["variables"] = len(linear)
        samples = self.chip.sample_ising(linear, quadratic, num_reads=job["params"]["num_reads"])
        record = samples.record
        vectors = {
            "active_variables": np.array(samples.variables, "<i4"),
            "energies": record.energy.astype("<f8"),
            "num_occurrences": record.num_occurrences.astype("<i4"),
            "solutions": np.packbits(record.sample > 0, axis=1),
        }
        return {
            "format": "qp",
            "num_variables": max(self.chip.nodelist) + 1,
            "timing": samples.info["timing"],
            **{key: base64.b64encode(value.tobytes()).decode() for key, value in vectors.items()},
        }


def isolate(monkeypatch, server, home):
    """Hide the machine's own configuration, and leave the fake as the only place to connect to."""
    for name in list(os.environ):
        if name.startswith("DWAVE_") or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in ("HOME", "XDG_CONFIG_HOME", "XDG_CONFIG_DIRS", "XDG_CACHE_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(home / name.lower()))
    for name in ("API", "METADATA_API", "LEAP_API"):
        monkeypatch.setenv(f"DWAVE_{name}_ENDPOINT", server.url)
    (home / "empty.conf").touch()
    monkeypatch.setenv("DWAVE_CONFIG_FILE", str(home / "empty.conf"))
    monkeypatch.setenv("DWAVE_API_TOKEN", TOKEN)
    monkeypatch.chdir(home)
    look_up = socket.getaddrinfo

    def only_the_fake(host, port, *more, **options):
        assert (host, port) == server.server_address, f"a connection to {host}:{port}"
        return look_up(host, port, *more, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_the_fake)


def _error(status):
    if status in GARBLED:
        return 200, GARBLED[status]
    # A careless server or proxy may quote the request.
    return status, {"error_code": status, "error_msg": f"Error {status} for {TOKEN}"}


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Content-Encoding") == "deflate":
            body = zlib.decompress(body)
        url = urlsplit(self.path)
        self.server.requests.append((self.command, url.path))
        try:
            if self.headers.get("X-Auth-Token") == TOKEN:
                query = dict(parse_qsl(url.query))
                status, reply = self.server.route(self.command, url.path[1:], query, body)
            else:
                status, reply = 401, {"error_code": 401, "error_msg": "Invalid token"}
        except Dropped:
            return
        text = json.dumps(reply).encode()
        accepted = self.headers.get("Accept", "")
        self.send_response(status)
        self.send_header("Content-Type", accepted if "dwave" in accepted else "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    do_GET = do_POST = do_PUT = respond

    def log_message(self, *_):
        pass
