"""Damaged files give a result or an InputError. MIECTORCH_FUZZ_CASES sets how many are tried."""

import contextlib
import os
import random

import numpy as np
import pytest

from miectorch import Config, InputError, read_catalog
from miectorch.catalog.idlist import read_members
from miectorch.stars.isochrones import Isochrones
from miectorch.survey.fields import read_fields

CASES = int(os.environ.get("MIECTORCH_FUZZ_CASES", 100))
STARS = [(age, mass, 9 - 5 * mass + age / 9) for age in (7, 8) for mass in np.linspace(0.2, 1.4, 7).round(2)]
IDS = 3 * 10**18 + 128 * 10**6 * np.arange(9)
SAMPLES = {
    "site": "# Photometric system: Gaia\n# [M/H] = 0.0 Av=0.0\n# Zini logAge Mini label Gmag G_RPmag\n"
    + "".join(f"0.015 {age} {mass} 1 {g:.2f} {g - 1:.2f}\n" for age, mass, g in STARS),
    "table": "age_myr,feh,mass,G,RP\n" + "".join(f"{10 ** (age - 6)},{mass / 99:.3f},{mass},{g:.2f},{g - 1:.2f}\n" for age, mass, g in STARS),
    "list": "Name;source_id;Prob;population\n" + "".join(f"Gaia DR3 {each};{float(each)};0,9;1\n" for each in IDS),
    "catalog": "id,l,b,pmra,pmdec,parallax,Gmag,BV,RV,ruwe\n" + "".join(f"a{mass},10,5,1,2,3,{g:.2f},1,20,1\n" for _, mass, g in STARS),
    "fields": "name,catalog,seed,target,bands\na,file,1,10 10,G\nb,file,,,\n",
}  # fmt: skip
READERS = {
    "site": lambda path: Isochrones.read(path, ["G", "RP"]).at(7.5),
    "table": lambda path: Isochrones.read(path, ["G", "RP"]).at(7.5),
    "list": lambda path: read_members(path, "source_id", IDS),
    "catalog": read_catalog,
    "fields": lambda path: read_fields(path, Config()),
}
INSERTS = [
    "",
    " ",
    "\n",
    ",",
    ";",
    "#",
    '"',
    "-",
    ".",
    "=",
    "e99",
    "1e999",
    "nan",
    "inf",
    "0",
    "9" * 25,
    "²",
    "٣",
    "\t",
    "Mini",
    "(",
    "_",
]


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_result_or_a_clear_error(kind, tmp_path):
    rng, read = random.Random(0), 0
    for index in range(CASES):
        text = SAMPLES[kind]
        for _ in range(rng.choice([1, 1, 2, 5]) * bool(index)):
            start = rng.randrange(len(text) + 1)
            text = text[:start] + rng.choice(INSERTS) + text[start + rng.choice([0, 1, 3, 30, 300]) :]
        (path := tmp_path / "file").write_text(text, encoding="utf-8")
        os.utime(path, ns=(index, index))
        with contextlib.suppress(InputError):
            READERS[kind](path)
            read += 1
    assert 0 < read < CASES
