"""The paper's main test, for its model and for ours: no dust, then MAP0, MAP1 and MAP2 under the three strategies.

Gives the counterparts of its tables and figures on the data set, the maps, the classifier's quality, the
distributions, the discrepant parameters, the basic binary module and the informative prior.
"""

from typing import Any

import numpy as np
from harness import MODELS, Experiment, largest_gap

import miectorch
from miectorch.catalog.describe import describe_columns
from miectorch.evaluation.outputs import write_breakdown, write_comparison, write_latex
from miectorch.evaluation.strategies import Labelled, quality_table, synthetic_trial
from miectorch.report.style import BLUE, VERMILION, dots, figure_file, thinned
from miectorch.simulate import MAPS

experiment = Experiment(__doc__)


def draw_inputs() -> None:
    """The catalogue's properties, MAP1 and what it does to the photometry, and the members' av_max under each map."""
    clear, truth = experiment.simulate("none")
    (experiment.out / "catalog.txt").write_text(describe_columns(miectorch.read_catalog(clear)))
    with figure_file(experiment.out / "maps", 1, 3) as (sky, diagram, shares):
        axis = np.linspace(-10, 10, 200)
        sky.figure.colorbar(
            sky.imshow(MAPS["map1"](axis, axis[:, None]), origin="lower", extent=(-10, 10, -10, 10)),
            ax=sky,
            label="av_max [mag]",
        )
        sky.set(xlabel="x [deg]", ylabel="y [deg]")
        for table, color, label in (
            (experiment.simulate("map1").catalog, VERMILION, "behind MAP1"),
            (clear, BLUE, "no dust"),
        ):
            rows = thinned(np.isfinite(table["i"]))
            dots(diagram, (table["i"] - table["K"])[rows], table["K"][rows], color, label)
        diagram.set(xlabel="i − K [mag]", ylabel="K [mag]", ylim=diagram.get_ylim()[::-1])
        for name in ("map0", "map1", "map2"):
            shares.ecdf(experiment.simulate(name).catalog["av_max"][truth["true_member"] == 1], label=name.upper())
        shares.set(xlabel="av_max [mag]", ylabel="Cumulative share of members")
        for ax in (diagram, shares):
            ax.legend()


def solve(name: str, dust: str, settings: dict[str, Any], reference: str, strategies: bool) -> dict[str, Any]:
    """One fit, scored against the truth and compared with the dust-free fit `reference`."""
    catalog, truth = experiment.simulate(dust)
    result = experiment.fit(catalog, name, **settings)
    member = np.asarray(truth["true_member"]) == 1
    labelled = Labelled(result, member)
    folder = experiment.out / f"{name}-evaluation"
    comparison = write_comparison(result, miectorch.load(experiment.out / reference), folder, (name, reference))
    write_breakdown(labelled, folder)
    quality = quality_table(synthetic_trial(result, False, experiment.seed) if strategies else labelled, labelled)[
        not strategies :
    ]
    write_latex(quality, folder / "quality.tex", f"Quality of the classification for {name}, in per cent.")
    rates = miectorch.evaluate(result.members["member"], member)
    summary = {"run": name, "members": result.summary["n_members"], "tpr": rates.tpr, "cr": rates.cr}
    summary |= {
        "common": comparison.common,
        "gained": comparison.gained,
        "lost": comparison.lost,
        "beyond_3_sigma": comparison.discrepant_share,
    }
    summary |= {f"{band}_gap": largest_gap(result, band, truth[f"true_{band}"][member]) for band in "JK"}
    summary["binary_fraction"] = result.summary["parameters"]["binary_fraction"]["median"]
    return {
        "summary": summary,
        "quality": [{"run": name} | {key: row[key] for key in quality.colnames[:10]} for row in quality],
    }


experiment.stage("inputs", draw_inputs)
solved = []
for model, settings in MODELS.items():
    runs: list[tuple[str, str, dict[str, Any]]] = [(dust, dust, {}) for dust in ("none", *experiment.config["maps"])]
    if model in experiment.config.get("variants_of", MODELS):
        runs += [("basic", "none", {"binaries": "basic"}), ("informative", "map2", {"informative_prior": True})]
    for label, dust, variant in runs:
        name = f"{model}-{label}"
        solved.append(
            experiment.stage(name, solve, name, dust, settings | variant, f"{model}-none", label.startswith("map"))
        )
experiment.table("solutions", [each["summary"] for each in solved])
experiment.table("quality", [row for each in solved for row in each["quality"]])
