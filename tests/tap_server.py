"""A real TAP service, GAVO's DaCHS on its own PostgreSQL, with a table laid out as the Gaia archive's."""

import contextlib
import glob
import grp
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

POSTGRES = sorted(glob.glob("/usr/lib/postgresql/*/bin"))
AVAILABLE = bool(POSTGRES and shutil.which("dachs"))
TYPES = {"i": "bigint", "f": "double precision", "U": "text"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def resource(folder, schema, tables):
    """Writes the tables as CSV, with the descriptor from which DaCHS imports them."""
    folder.mkdir(parents=True)
    parts = []
    for name, table in tables.items():
        table.write(folder / f"{name}.csv")
        columns = "".join(
            f'<column name="{each.name}" type="{TYPES[each.dtype.kind]}" unit="{each.unit or ""}"'
            f' required="{each.dtype.kind == "i"}"/>'
            for each in table.itercols()
        )
        parts.append(
            f'<table id="{name}" onDisk="True" adql="True">{columns}</table><data id="import_{name}">'
            f'<sources>{name}.csv</sources><csvGrammar/><make table="{name}"><rowmaker idmaps="*"/></make></data>'
        )
    meta = '<meta name="title">Simulated</meta><meta name="description">Simulated</meta>'
    (folder / "q.rd").write_text(f'<resource schema="{schema}">{meta}{"".join(parts)}</resource>')


def as_archive(catalog, gaia_columns, twomass_columns):
    """The archive's tables, from a simulated catalogue. What the simulator lacks is null, and every tenth is a blend."""
    catalog = catalog.copy()
    catalog["ref_epoch"] = 2016.0
    catalog.rename_column("id", "source_id")
    for band in ("G", "BP", "RP"):
        catalog[f"phot_{band.lower()}_mean_mag"] = catalog[band]
        catalog[f"phot_{band.lower()}_mean_flux_over_error"] = 1.0857 / np.array(catalog[f"{band}_error"])
    for band in ("J", "H", "Ks"):
        catalog.rename_columns([band, f"{band}_error"], [f"{band.lower()}_m", f"{band.lower()}_msigcom"])
    for name in (name for name in catalog.colnames if catalog[name].dtype.kind == "f"):
        catalog[name] = catalog.MaskedColumn(catalog[name], mask=np.isnan(catalog[name]))
    for name in gaia_columns:
        if name not in catalog.colnames:
            catalog[name] = np.ma.masked_all(len(catalog))
    matched = catalog[np.isfinite(np.ma.filled(catalog["j_m"], np.nan))]
    matched["designation"] = matched["original_ext_source_id"] = [f"{each:08}+0000000" for each in range(len(matched))]
    matched["ph_qual"] = "AAA"
    matched["number_of_mates"] = (matched["source_id"] % 10 == 0).astype(int)
    best = matched["source_id", "original_ext_source_id", "number_of_mates"]
    return {
        "gaiadr2": {
            "gaia_source": catalog[gaia_columns],
            "tmass_best_neighbour": best,
            "ruwe": catalog["source_id", "ruwe"],
        },
        "gaiadr3": {"gaia_source": catalog[gaia_columns], "tmass_psc_xsc_best_neighbour": best},
        "gaiadr1": {"tmass_original_valid": matched[["designation", *twomass_columns]]},
    }


@contextlib.contextmanager
def serving(schemas):
    """Yields the service's address. PostgreSQL refuses to run as root, so then its own user runs everything."""
    user = pwd.getpwnam("postgres") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())
    database, web = free_port(), free_port()
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        root = Path(name)
        (root / "gavorc").write_text(
            f"[general]\nrootDir: {root}/gavo\ngroup: {grp.getgrgid(user.pw_gid).gr_name}\n"
            f"[web]\nserverPort: {web}\nserverURL: http://127.0.0.1:{web}\nbindAddress: 127.0.0.1\nuser: {user.pw_name}\n"
        )
        for schema, tables in schemas.items():
            resource(root / "gavo/inputs" / schema, schema, tables)
        for path in (root, *root.rglob("*")):
            os.chown(path, user.pw_uid, user.pw_gid)
        environment = {"PATH": f"{POSTGRES[-1]}:/usr/bin:/bin", "HOME": name, "GAVOSETTINGS": f"{root}/gavorc"}
        options = {"env": environment | {"LANG": "C.UTF-8"}, "cwd": root, "user": user.pw_uid, "group": user.pw_gid}

        def run(*command):
            done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
            assert done.returncode == 0, done.stdout + done.stderr

        run("initdb", "-D", "db", "-A", "trust", "--no-sync")
        settings = f"-p {database} -k {root} -c listen_addresses=127.0.0.1 -c fsync=off"
        run("pg_ctl", "-D", "db", "-l", "db.log", "-o", settings, "-w", "start")
        stack.callback(run, "pg_ctl", "-D", "db", "-m", "immediate", "stop")
        run("createdb", "-h", "127.0.0.1", "-p", str(database), "gavo")
        run("dachs", "init", "-d", f"dbname=gavo host=127.0.0.1 port={database}")
        for schema in schemas:
            run("dachs", "imp", f"{schema}/q")
        log = stack.enter_context(open(root / "server.log", "w"))
        server = subprocess.Popen(
            ["dachs", "serve", "debug"], stdout=log, stderr=log, start_new_session=True, **options
        )
        stack.callback(server.wait)
        stack.callback(os.killpg, server.pid, signal.SIGKILL)
        for _ in range(240):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", web)):
                break
            assert server.poll() is None, (root / "server.log").read_text()
            time.sleep(0.25)
        yield f"http://127.0.0.1:{web}/tap"
