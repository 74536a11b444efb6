import json
import resource
import shutil
import signal
from dataclasses import dataclass, fields, is_dataclass, replace

import arviz
import cases
import numpy as np
import pytest
import xarray
from astropy.table import Table

import miectorch
from miectorch import InputError
from miectorch.catalog.writing import write_plain_ecsv
from miectorch.results import classification
from miectorch.results.run import model_file
from miectorch.results.run.manifest import RUN_FILES
from miectorch.results.run.posterior_file import write_posterior


def test_a_saved_run_opens_whole(result, run_folder):
    loaded = miectorch.load(run_folder)
    assert sorted(path.name for path in run_folder.iterdir()) == sorted(RUN_FILES)
    assert loaded.config == result.config and loaded.catalog.fingerprint() == result.catalog.fingerprint()
    assert loaded.members.colnames == result.members.colnames and loaded.members["av"].unit == "mag"
    for name in result.members.colnames:
        np.testing.assert_array_equal(loaded.members[name], result.members[name])
    np.testing.assert_allclose(loaded.classify(loaded.catalog)["p_member"], result.members["p_member"], atol=1e-5)
    assert arviz.from_netcdf(run_folder / "posterior.nc").posterior["coefficients"].sel(band="K").shape[:2] == (1, 1000)


def test_the_posterior_keeps_its_types_and_methods(result, tmp_path):
    diverging = {"diverging": np.arange(1000)[None] % 3 == 0}
    write_posterior(replace(result, sample_stats=diverging), tmp_path / "ours.nc")
    with xarray.open_datatree(tmp_path / "ours.nc", engine="h5netcdf") as tree:
        np.testing.assert_array_equal(tree["sample_stats/diverging"], diverging["diverging"], strict=True)
        assert tree["posterior/pmra"].attrs["method"] == "laplace"
        np.testing.assert_array_equal(tree["posterior/coefficients"], result.posterior["coefficients"])


def test_the_distributions_are_the_text_that_astropy_writes(result, tmp_path):
    table = result.distributions()
    table["feature"][:2] = 'a "b', "c d"
    table.write(tmp_path / "theirs.ecsv")
    write_plain_ecsv(table, tmp_path / "ours.ecsv")
    assert (tmp_path / "ours.ecsv").read_text() == (tmp_path / "theirs.ecsv").read_text()


def test_a_run_of_format_2_opens():
    """Two populations with ages, written when the format was new and never regenerated."""
    run = miectorch.load(cases.DATA / "run-format-2")
    assert run.summary["format_version"] == 2 and len(run.populations) == 2
    assert set(run.mass_function["population"]) == {1, 2}
    again = run.classify(run.catalog)
    for name in ("p_member", "p_population", "p_disc", "av", "distance", "mass"):
        np.testing.assert_allclose(again[name], run.members[name], atol=0.01, rtol=0.02)
    np.testing.assert_allclose(
        run.distributions(population=2)["density"],
        Table.read(cases.DATA / "run-format-2" / "distributions_2.ecsv")["density"],
        atol=1e-3,
    )


def test_a_run_of_format_3_opens():
    """With ages and a profile, written when the format was new and never regenerated."""
    run = miectorch.load(cases.DATA / "run-format-3")
    assert run.summary["format_version"] == 3 and run.populations[0].methods["log_age"] == "grid"
    again = run.classify(run.catalog)
    for name in ("p_member", "p_core", "av", "distance", "mass"):
        np.testing.assert_allclose(again[name], run.members[name], atol=0.01, rtol=0.02)


def test_a_run_of_format_4_opens():
    """By NUTS, of a catalogue without errors, written when the format was new and never regenerated."""
    run = miectorch.load(cases.DATA / "run-format-4")
    assert run.summary["format_version"] == 4 and run.catalog.treatment.assumed_errors["pmra"] == 0.3
    assert len(run.summary["input_files"]["isochrones"]) == 64
    assert np.isfinite(run.sample_stats["energy"]).all() and run.sample_stats["reached_max_treedepth"].dtype == bool
    again = run.classify(run.catalog)
    for name in ("p_member", "p_core", "av", "distance", "mass"):
        np.testing.assert_allclose(again[name], run.members[name], atol=0.01, rtol=0.02)


def test_a_run_of_format_4_in_six_dimensions_opens():
    """With a field that depends on the place, written when the format was new and never regenerated."""
    run = miectorch.load(cases.DATA / "run-format-4-space")
    assert run.model.structure.frame is not None and run.model.field.places is not None
    again = run.classify(run.catalog)
    for name in ("p_member", "p_core", "distance"):
        np.testing.assert_allclose(again[name], run.members[name], atol=0.01, rtol=0.02)


def test_a_run_of_format_1_opens():
    """The folder was written by the first release, and is never regenerated."""
    run = miectorch.load(cases.DATA / "run-format-1")
    assert len(run.populations) == 1 and run.mass_function is None
    assert run.summary["format_version"] == 1 and run.summary["n_members"] == run.members["member"].sum() > 30
    assert run.sample_stats["diverging"].shape == run.posterior["pmra"].shape
    again = run.classify(run.catalog)
    for name in ("p_member", "p_binary", "av"):
        np.testing.assert_allclose(again[name], run.members[name], atol=0.01)
    np.testing.assert_allclose(
        run.distributions()["density"],
        Table.read(cases.DATA / "run-format-1" / "distributions.ecsv")["density"],
        atol=1e-3,
    )


@pytest.mark.parametrize("kind", model_file.SCHEMA)
def test_the_schema_stores_every_field(kind):
    cls, forms = model_file.SCHEMA[kind]
    assert set(forms) == ({each.name for each in fields(cls)} if is_dataclass(cls) else set(cls._fields))


def test_the_model_file_reads_back_as_it_was_written():
    plain = json.loads((cases.DATA / "run-format-4" / "model.json").read_text())
    again = model_file.as_json(model_file.from_json(plain))

    def within(part, whole):
        """A later release may add keys."""
        if isinstance(part, dict):
            return all(within(item, whole[key]) for key, item in part.items())
        if isinstance(part, list) and part and isinstance(part[0], dict):
            return all(map(within, part, whole))
        return json.dumps(part) == json.dumps(whole)

    assert within(plain, again)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_new_stored_field_leaves_old_runs_readable(version, monkeypatch):
    cls, forms = model_file.SCHEMA["normal"]

    @dataclass(frozen=True)
    class Later(cls):
        skew: float = 0.25

    monkeypatch.setitem(model_file.SCHEMA, "normal", (Later, forms | {"skew": model_file._NUMBER}))
    assert miectorch.load(cases.DATA / f"run-format-{version}").model.prior.blocks["astrometry_mean"].skew == 0.25


def test_the_saved_config_repeats_the_run(result, run_folder, catalog_file):
    again = miectorch.fit(catalog_file, miectorch.Config.from_toml(run_folder / "config.toml"))
    np.testing.assert_array_equal(again.members["p_member"], result.members["p_member"])


def test_classify_in_chunks_with_flags(result, simulation, monkeypatch, tmp_path):
    table = simulation.catalog.copy()
    table["pmra"][0], table["av_max"][1] = 500, np.nan
    for name in ("pmra", "pmdec", *"iYJHK"):
        table[name][2] = np.nan
    table.write(tmp_path / "other.fits")
    monkeypatch.setattr(classification, "CHUNK_ROWS", 500)
    members = result.classify(tmp_path / "other.fits")
    np.testing.assert_allclose(members["p_member"][3:], result.members["p_member"][3:], atol=2e-3)
    assert [np.flatnonzero(members[name]).tolist() for name in ("outside_range", "no_av_max", "no_astrometry")] == [
        [0],
        [1],
        [2],
    ]
    assert members["p_member"][0] < 1e-9 and members["av"][1] > 0
    structure, cell = result.model.structure, result.model.structure.cells.index(miectorch.read_catalog(table))[2]
    prior = np.mean(
        [
            1 / (1 + np.exp(-structure.cell_logits(values)[cell]))
            for values in result.model.thinned(result.posterior, 100)
        ]
    )
    assert members["p_member"][2] == pytest.approx(prior, rel=1e-3)
    for column, cause in (("av_max", "no av_max"), ("H", "no band 'H'"), ("pmdec", "no column for pmdec")):
        with pytest.raises(InputError, match=cause):
            result.classify(table[[name for name in table.colnames if name != column]])


def test_distributions_match_the_true_members(result, simulation, run_folder):
    table, truth = Table.read(run_folder / "distributions.ecsv"), simulation.truth[simulation.truth["true_member"] == 1]
    assert list(dict.fromkeys(table["feature"])) == ["pmra", "pmdec", "color", "Y", "J", "H", "K"]
    for name in ("color", "J", "K"):
        part = table[table["feature"] == name]
        running = part["density"].cumsum() * np.diff(part["value"])[0]
        assert running[-1] == pytest.approx(1, abs=0.01) and (part["low"] <= part["high"]).all()
        assert np.abs(running - np.sort(truth[f"true_{name}"]).searchsorted(part["value"]) / len(truth)).max() < 0.09
    prior = result.distributions(prior=True)
    assert (prior["high"] - prior["low"]).mean() > 2 * (table["high"] - table["low"]).mean()


def test_absolute_magnitudes_follow_the_parallax():
    run = miectorch.load(cases.DATA / "run-format-1")
    means = {name: grid @ draws.mean(0) / draws.mean(0).sum() for name, (grid, draws) in run.density_draws().items()}
    assert means["G"] - means["absolute_G"] == pytest.approx(5 * np.log10(500 / 10), abs=0.03)


@pytest.mark.parametrize(
    "name",
    ["members.fits", "sources.fits", "posterior.nc", "model.json", "summary.json", "config.toml", "distributions.ecsv"],
)
def test_a_damaged_run_is_refused(name, run_folder, tmp_path):
    folder = shutil.copytree(run_folder, tmp_path / "run")
    (folder / name).write_bytes((folder / name).read_bytes()[: (folder / name).stat().st_size // 2])
    with pytest.raises(InputError, match="damaged" if name == "summary.json" else f"damaged.*{name}"):
        miectorch.load(folder)


def test_a_newer_or_unfinished_run_is_refused(tmp_path):
    with pytest.raises(InputError, match="--resume"):
        miectorch.load(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        miectorch.load(tmp_path)


def test_a_disk_that_fills_under_the_posterior_gives_an_error(result, tmp_path):
    """A limit on a file's size fails a write as a full disk does, in whichever library makes it."""
    result = replace(result, config=replace(result.config, report=False))
    result.save(tmp_path / "whole")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, ((tmp_path / "whole/posterior.nc").stat().st_size - 9999, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            result.save(tmp_path / "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not list((tmp_path / "run").iterdir())


def test_a_failed_save_leaves_the_earlier_run(result, run_folder, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    folder = shutil.copytree(run_folder, tmp_path / "run")
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    with pytest.raises(InputError, match="--overwrite"):
        result.save(folder)
    monkeypatch.setattr("miectorch.results.run.folder._write_summary", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(folder, overwrite=True)
    assert {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()} == before
