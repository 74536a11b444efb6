"""A small Gaia-like field with parallaxes and a cluster that is concentrated on the sky."""

import numpy as np
from astropy.table import Table


def gaia_field(seed=0, members=150, field=1500, parallax=2.0, motion=(-6.0, 3.0), ra=0.1):
    rng = np.random.default_rng(seed)
    member = np.arange(members + field) < members
    count = len(member)
    true_parallax = np.where(member, rng.normal(parallax, 0.003 * parallax**2, count), rng.lognormal(-0.3, 0.7, count))
    velocity = np.where(member[:, None], rng.normal(0, 0.7, (count, 2)), rng.normal([8, -18], 28, (count, 2)))
    color = np.where(member, rng.uniform(0.3, 2.6, count), rng.normal(1.2, 0.45, count).clip(0.2))
    binary = member & (rng.random(count) < 0.2)
    g = (
        1.3
        + 4.3 * color
        - 0.35 * color**2
        + 10
        - 5 * np.log10(true_parallax)
        - 0.75 * binary
        + rng.normal(0, np.where(member, 0.06, 0.8))
    )
    error = 0.02 + 0.1 * 10 ** (0.2 * (g.clip(max=21) - 18))
    pm = (
        member[:, None] * np.array(motion)
        + velocity * true_parallax[:, None] / 4.74
        + error[:, None] * rng.normal(size=(count, 2))
    )
    sky = np.where(member[:, None], rng.normal(0, 0.2, (count, 2)), rng.uniform(-1, 1, (count, 2)))
    table = Table(
        {"source_id": 6_000_000_000_000_000_001 + np.arange(count), "ra": (ra + sky[:, 0]) % 360, "dec": 10 + sky[:, 1]}
    )
    for name, values in (
        ("pmra", pm[:, 0]),
        ("pmdec", pm[:, 1]),
        ("parallax", true_parallax + error * rng.normal(size=count)),
    ):
        table[name], table[f"{name}_error"] = values, error
    table["phot_g_mean_mag"], table["bp_rp"] = g + rng.normal(0, 0.02, count), color + rng.normal(0, 0.03, count)
    table["gaia_corrections_applied"] = 0  # a simulation has none of Gaia's errors
    return table, member
