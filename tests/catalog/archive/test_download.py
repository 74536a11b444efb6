"""From a name to the tables of a paper, against servers that the tests start."""

import contextlib
import http.server
import re
import threading
import urllib.request

import numpy as np
import pytest
import tap_server
from astropy.coordinates import SkyCoord, name_resolve
from astropy.table import Table

import miectorch
from miectorch.catalog.archive import cone_query, download, query
from miectorch.catalog.places import resolve


@contextlib.contextmanager
def answering(reply):
    """A server whose `reply` turns a request's path into a status and a body. Yields its address and the paths."""
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, body = reply(self.path)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body.encode())

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", asked
        server.shutdown()


@contextlib.contextmanager
def sesame(place):
    def reply(path):
        return 200, "#! *** Nothing found ***" if "Nowhere" in path else "%J {:.6f} {:+.6f} = here\n".format(*place)

    with answering(reply) as (address, _), name_resolve.sesame_url.set([f"{address}/"]):
        yield


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    urllib.request.install_opener(None)


@pytest.mark.parametrize("text", ["122.5 -49.2", "122.5, \u221249.2", "08:10:00 -49:12:00", "8h10m00s -49d12m", "08 10 00 -49 12 00"])  # fmt: skip
def test_a_place_in_any_spelling(text):
    assert resolve(text) == pytest.approx((122.5, -49.2))


def test_a_name_is_resolved_and_never_reaches_the_query(cli):
    with sesame((122.5, -49.2)):
        status, out, _ = cli("download", "NGC 2547'); DROP TABLE x; --", "--radius", 0.5, "--query-only")
        assert status == 0 and out.strip() == cone_query(122.5, -49.2, 0.5) and "DROP" not in out
        with pytest.raises(miectorch.InputError, match="does not know it"):
            resolve("Nowhere 1")


def test_without_a_resolver_the_place_is_asked_for():
    with answering(lambda _: (200, "")) as (address, _):
        pass
    with (
        name_resolve.sesame_url.set([f"{address}/"]),
        pytest.raises(miectorch.InputError, match="cannot be reached.*place"),
    ):
        resolve("NGC 2547")


def test_a_failing_service_is_tried_again_and_leaves_no_file(tmp_path):
    with answering(lambda _: (503, "busy")) as (address, asked), pytest.raises(miectorch.InputError, match="in 1.5 s"):
        download("10 10", 1, tmp_path / "cone.fits", address, timeout=1.5)
    assert asked.count("/async") == 2 and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["--radius", "0", "--query-only"], "radius"), (["--radius", "nan", "--query-only"], "radius"),
     (["--radius", "1"], "--out"), (["--radius", "1", "--out", "cone.csv"], "could not record")],
)  # fmt: skip
def test_bad_requests_name_the_cause(cli, arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, err = cli("download", "10", "-20", *arguments, "--service", "none")
    assert status == 2 and cause in err


@pytest.mark.slow
@pytest.mark.skipif(not tap_server.AVAILABLE, reason="needs DaCHS and PostgreSQL")
def test_download_fit_and_export(cli, region, isochrone_file, tmp_path):
    catalog, member = region.catalog, region.truth["true_member"] == 1
    stars = SkyCoord(catalog["ra"], catalog["dec"], unit="deg")
    middle = SkyCoord(stars[member].cartesian.mean()).spherical
    place = middle.lon.deg, middle.lat.deg
    radius = round(np.quantile(stars.separation(SkyCoord(*place, unit="deg")).deg, 0.95), 3)
    inside = (stars.separation(SkyCoord(*place, unit="deg")).deg < radius) & np.isfinite(
        np.ma.filled(catalog["pmra"], np.nan)
    )
    with tap_server.serving(tap_server.as_archive(catalog, query.GAIA_COLUMNS, query.TWOMASS_COLUMNS)) as service:
        options = "--radius", radius, "--service", service
        status, _, err = cli("download", *place, *options, "--max-rows", 50, "--out", tmp_path / "short.fits")
        assert status == 2 and "overflows" in err and not (tmp_path / "short.fits").exists()
        for name in ("cone.fits", "cone.vot"):
            with sesame(place):
                status, _, err = cli("download", "\u03c1 & Co 1", *options, "--out", tmp_path / name)
            assert status == 0, err
            read = miectorch.read_catalog(tmp_path / name, gaia_corrections=False)
            assert read.target == pytest.approx(place, abs=1e-5) and read.gaia_release == "dr3"
            order = np.flatnonzero(inside)[np.argsort(catalog["id"][inside])]
            assert read.data["id"].tolist() == catalog["id"][order].tolist()
            unblended = np.where(catalog["id"] % 10 == 0, np.nan, np.ma.filled(catalog["J"], np.nan))
            np.testing.assert_allclose(read.data["J"], unblended[order])
            assert re.search(rb"service.*127\.0\.0\.1", (tmp_path / name).read_bytes())
        older = download(place, radius, tmp_path / "older.fits", service, release="dr2")
        assert len(older) == inside.sum() and {"ruwe", "j_m"} <= set(older.colnames)
    fitting = (
        "--isochrones",
        isochrone_file,
        "--method",
        "laplace",
        "--no-gaia-corrections",
        "--no-report",
        "--threads",
        1,
    )
    assert cli("fit", tmp_path / "cone.fits", "--out", tmp_path / "run", *fitting)[0] == 0
    assert cli("export", tmp_path / "run", "--out", tmp_path / "paper")[0] == 0
    assert miectorch.load(tmp_path / "run").config.target == pytest.approx(place, abs=1e-5)
    members = Table.read(tmp_path / "paper/members.dat", readme=str(tmp_path / "paper/ReadMe"), format="ascii.cds")
    assert np.isin(members["id"], catalog["id"][member]).sum() > 0.9 * (member & inside).sum()
    assert Table.read(tmp_path / "paper/clusters.vot")["log_age"][0] == pytest.approx(6.5, abs=0.15)
