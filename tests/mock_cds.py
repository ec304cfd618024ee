"""A stand-in for the Climate Data Store on loopback, which the real cdsapi client can talk to.

    with MockCDS() as cds:
        subprocess.run(["xosg", "fetch", ...], env=os.environ | cds.environment)

It serves the synthetic ensemble, in the layout of the CDS's NetCDF files.
"""

import json
import tempfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np

from xosg.tutorial import synthetic_ensemble

KEY = "00000000-mock-key0-0000-000000000000"
PROCESS = "/api/retrieve/v1/processes/reanalysis-era5-single-levels"
JOB = "/api/retrieve/v1/jobs/1"
SHORT_NAMES = {
    "10m_u_component_of_wind": "u10",
    "10m_v_component_of_wind": "v10",
    "2m_temperature": "t2m",
    "low_cloud_cover": "lcc",
    "charnock": "chnk",
    "significant_height_of_combined_wind_waves_and_swell": "swh",
}


class MockCDS:
    """The server. Its attributes may be changed between calls.

    requests : every request that was accepted or refused with a good key, in order.
    latest : the last time that exists, such as "2014-02-10T09".
    provisional_from : the first time that is ERA5T, with other values than it will have when final.
    zipped : send a zip with a file a variable, each without the times at which it is empty.
    alter : a function that changes the Dataset before it is sent.
    fault : "licence", "cost", "job", "short", "garbage", or two on which the client sleeps and
        retries, "dropped" and "down".
    healthy : how many requests succeed before the fault begins.
    queued : how many times a job is reported as waiting; the client sleeps a second on the first.
    """

    def __init__(self):
        self.requests = []
        self.latest = self.provisional_from = self.fault = None
        self.zipped = False
        self.alter = lambda data: data
        self.healthy = self.queued = 0
        self.payload = b""

    def __enter__(self):
        self._server = HTTPServer(("127.0.0.1", 0), _Handler)
        self._server.cds = self
        self.root = f"http://127.0.0.1:{self._server.server_port}"
        self.environment = {
            "CDSAPI_URL": f"{self.root}/api",
            "CDSAPI_KEY": KEY,
            "no_proxy": "127.0.0.1",
        }
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def fails(self, fault):
        return self.fault == fault and len(self.requests) > self.healthy

    def answer(self, path, key, body):
        """The status and JSON of a call to the API."""
        if self.fault == "down":
            return 503, {}
        if path == "/api/catalogue/v1/messages":
            return 200, {"messages": []}
        if path == PROCESS:
            return 200, {"id": PROCESS.rpartition("/")[2]}
        if path not in (f"{PROCESS}/execution", JOB, f"{JOB}/results"):
            return 404, {"title": "not found"}
        if key != KEY:  # it repeats the key, so that a leak would show
            return 401, {"title": "Authentication failed", "detail": f"unknown token {key}"}
        if path == JOB:
            self.queued -= 1
            done = "failed" if self.fails("job") else "successful"
            return 200, {"status": "accepted" if self.queued >= 0 else done}
        return self._results() if path == f"{JOB}/results" else self._submit(body["inputs"])

    def _submit(self, request):
        self.requests.append(request)
        if self.fails("licence"):
            return 403, {"title": "required licences not accepted", "detail": "please visit\n..."}
        if self.fails("cost"):
            return 403, {"title": "cost limits exceeded", "detail": "Your request is too large"}
        if not set(request["variable"]) <= set(SHORT_NAMES):
            return 400, {"title": "invalid request", "detail": "no valid combination of values"}
        data = _dataset(request).sel(valid_time=slice(self.latest))
        if not data.sizes["valid_time"]:
            detail = "None of the data you have requested is available yet"
            return 400, {"title": "invalid request", "detail": detail}
        if self.provisional_from is not None:
            data = _provisional(data, np.datetime64(self.provisional_from))
        self.payload = _encode(self.alter(data), self.zipped)
        if self.fails("garbage"):
            self.payload = self.payload[: len(self.payload) // 2]
        return 201, {"links": [{"rel": "monitor", "href": self.root + JOB}]}

    def _results(self):
        if self.fails("job"):
            return 400, {"title": "The job has failed", "traceback": "MARS returned\nno data"}
        asset = {"href": f"{self.root}/download", "file:size": len(self.payload)}
        return 200, {"asset": {"value": asset | {"type": "application/netcdf"}}}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        cds, path = self.server.cds, self.path.partition("?")[0]
        if path == "/download":
            cut = cds.fails("short") or cds.fails("dropped")
            content = cds.payload[:1000] if cut else cds.payload
            self._send(200, content, len(cds.payload if cds.fails("dropped") else content))
            return
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        status, reply = cds.answer(path, self.headers.get("PRIVATE-TOKEN"), body)
        content = json.dumps(reply).encode()
        self._send(status, content, len(content))

    do_POST = do_HEAD = do_GET

    def _send(self, status, content, length):
        self.send_response(status)
        self.send_header("Content-Length", str(length))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def log_message(self, *_):
        pass


def _dataset(request):
    (year,), (month,), (product,) = request["year"], request["month"], request["product_type"]
    north, west, south, east = request["area"]
    stamps = [f"{year}-{month}-{day}T{hour}" for day in request["day"] for hour in request["time"]]
    times = np.array(stamps, "datetime64[ns]")
    steps = int((times[-1] - times[0]) / np.timedelta64(3, "h")) + 1
    winds = synthetic_ensemble(steps, start=stamps[0], box=(west, east, south, north))
    names = [SHORT_NAMES[name] for name in request["variable"]]
    if "swh" in names:
        winds = winds.sel({axis: winds[axis] % 1 == 0 for axis in ("latitude", "longitude")})
    data = winds.assign(t2m=winds.u10 + 290, lcc=abs(winds.v10) / 20, chnk=abs(winds.u10) / 500)
    data = data.assign(swh=abs(winds.v10))[names].sel(time=times)
    if product != "ensemble_members":
        data = data.mean("number") if product == "ensemble_mean" else data.std("number")
        data = data.assign_coords(number=0)
    data = data.rename(time="valid_time")
    return data.assign_coords(expver=("valid_time", ["0001"] * len(times)))


def _provisional(data, first):
    late = (data.valid_time >= first).reset_coords(drop=True)
    revised = data.where(~late, 1.25 * data + 0.5).transpose(*next(iter(data.values())).dims)
    return revised.assign_coords(expver=("valid_time", np.where(late, "0005", "0001")))


def _encode(data, zipped):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        if not zipped:
            data.to_netcdf(path)
            return path.read_bytes()
        with zipfile.ZipFile(path, "w") as archive:
            for name in data:
                own = data[[name]].dropna("valid_time", how="all")
                archive.writestr(f"data_stream-enda_{name}.nc", _encode(own, False))
        return path.read_bytes()
