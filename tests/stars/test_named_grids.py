"""Grids by name. They are fetched from a server that the test starts, and are made of toy stars."""

import hashlib
import io
import json
import tarfile
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from isochrone_texts import BANDS, MASS, bhac, light, mist

import miectorch
from miectorch import InputError
from miectorch.config import GRID_NAMES
from miectorch.stars.isochrones import Isochrones, named


class Mirror(HTTPServer):
    def __init__(self, folder, monkeypatch):
        self.folder, self.monkeypatch, self.asked = folder, monkeypatch, []
        asked = self.asked

        class Handler(SimpleHTTPRequestHandler):
            def log_request(self, *_):
                asked.append(self.path)

            def log_error(self, *_):
                pass

        super().__init__(("127.0.0.1", 0), partial(Handler, directory=folder))
        self.url = f"http://127.0.0.1:{self.server_port}/"

    def offer(self, name, files, address=""):
        for file, content in files.items():
            (self.folder / file).write_bytes(content)
        hashes = {file: hashlib.sha256(files[file]).hexdigest() for file in named.GRIDS[name].files}
        self.monkeypatch.setitem(named.GRIDS, name, replace(named.GRIDS[name], url=self.url + address, files=hashes))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    (tmp_path / "site").mkdir()
    monkeypatch.setenv(named.CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Mirror(tmp_path / "site", monkeypatch) as server:
        for name, grid in list(named.GRIDS.items()):  # no test may reach the real addresses
            monkeypatch.setitem(named.GRIDS, name, replace(grid, url=grid.url and server.url))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def offer_bhac(mirror):
    infrared = bhac().replace("G  G_BP  G_RP", "Mj  Mh  Mk")
    mirror.offer("bhac15", {"BHAC15_iso.GAIA": bhac().encode(), "BHAC15_iso.2mass": infrared.encode()})


def offer_mist(mirror):
    packed, text = io.BytesIO(), mist().encode()
    with tarfile.open(fileobj=packed, mode="w:xz") as archive:
        entry = tarfile.TarInfo("../MIST_v1.2_feh_p0.00_afe_p0.0_vvcrit0.4_UBVRIplus.iso.cmd")
        entry.size = len(text)
        archive.addfile(entry, io.BytesIO(text))
    mirror.offer("mist", dict.fromkeys(named.GRIDS["mist"].files, packed.getvalue()))


def offer_spots(mirror):
    rows = [np.c_[np.full(7, age), MASS, np.full((7, 18), -99), light(age + 0.01)] for age in (7.0, 8.0)]
    np.savetxt(text := io.BytesIO(), np.vstack(rows), header="logAge Mass")
    checksum = f"md5:{hashlib.md5(text.getvalue()).hexdigest()}"
    record = {"files": [{"key": "f034.isoc", "checksum": checksum, "links": {"self": mirror.url + "content"}}]}
    mirror.offer("spots", {"record": json.dumps(record).encode(), "content": text.getvalue()}, "record")


@pytest.mark.parametrize(("name", "offer"), [("bhac15", offer_bhac), ("mist", offer_mist), ("spots", offer_spots)])
def test_a_grid_is_fetched_once_and_read_right(mirror, name, offer):
    offer(mirror)
    found = Isochrones.read(name, BANDS)
    asked = list(mirror.asked)
    assert (found.name, found.version) == (name, named.GRIDS[name].version)
    np.testing.assert_allclose(found.layers[0].log_ages, [7, 8], atol=1e-3)
    for age, track in zip((7.01, 8.01), found.layers[0].tracks):
        expected = np.transpose([np.interp(track.mass, MASS, each) for each in light(age).T])
        np.testing.assert_allclose(track.magnitudes[:, list(map(found.bands.index, BANDS))], expected, atol=1e-3)
    Isochrones.read(name.upper(), BANDS)
    assert mirror.asked == asked and [each.name for each in named.cache_folder().iterdir()] == [name]


@pytest.mark.parametrize(("content", "cause"), [(b"other", "not the file that was expected"), (None, "Cannot fetch")])
def test_a_wrong_or_missing_file_leaves_nothing(mirror, content, cause):
    offer_bhac(mirror)
    file = mirror.folder / "BHAC15_iso.2mass"
    file.write_bytes(content) if content else file.unlink()
    with pytest.raises(InputError, match=cause):
        named.obtain("bhac15")
    assert not list(named.cache_folder().iterdir())


def test_a_page_in_place_of_the_record_is_named(mirror):
    mirror.offer("spots", {"record": b"<html>Down for maintenance</html>"}, "record")
    with pytest.raises(InputError, match="is not the grid spots"):
        named.obtain("spots")


def test_the_command_lists_the_grids_and_takes_a_mirror(mirror, cli, monkeypatch):
    offer_bhac(mirror)
    monkeypatch.setitem(named.GRIDS, "bhac15", replace(named.GRIDS["bhac15"], url=mirror.url + "gone/"))
    assert tuple(named.GRIDS) == GRID_NAMES and cli("isochrones")[1].count("not fetched yet") == 3
    assert cli("isochrones", "bhac15")[0] == 2 and cli("isochrones", "padova")[0] == 2
    assert cli("isochrones", "bhac15", "--url", mirror.url)[0] == 0
    assert cli("isochrones")[1].count("not fetched yet") == 2


def test_a_file_of_that_name_comes_first(mirror, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mist").write_text(bhac())
    assert Isochrones.read("mist", BANDS).version is None and not mirror.asked


def test_without_the_extra_parsec_says_what_to_install(monkeypatch):
    monkeypatch.setattr(named, "_PARSEC", ("no-such-package", "grid.fits"))
    with pytest.raises(InputError, match=r"miectorch\[isochrones\]"):
        Isochrones.read("parsec", BANDS)


def test_parsec_has_the_sun():
    """The Sun has M_G = 4.67 and BP-RP = 0.82 (Casagrande & VandenBerg 2018)."""
    grid = Isochrones.read("parsec", BANDS)
    rows = grid.at(9.66, 0.0)[0]
    color, g = (np.interp(0, rows[:, 0], rows[:, column]) for column in (1, 2 + grid.bands.index("G")))
    assert g == pytest.approx(4.67, abs=0.15) and color == pytest.approx(0.82, abs=0.04)


def test_a_run_records_its_grid_and_the_export_cites_it(region_result, cli, tmp_path):
    miectorch.ages(region_result, "parsec", threads=1, report=False).save(tmp_path / "run")
    grid = miectorch.load(tmp_path / "run").summary["ages"]["grid"]
    assert (grid["name"], grid["version"], len(grid["sha256"])) == ("parsec", "1.2S", 64)
    assert 'isochrones = "parsec"' in (tmp_path / "run/config.toml").read_text()
    assert cli("export", tmp_path / "run", "--out", tmp_path / "paper")[0] == 0
    assert r"PARSEC isochrones (version 1.2S) \citep{Bressan2012}" in (tmp_path / "paper/methods.tex").read_text()
