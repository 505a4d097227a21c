"""Rebuild the paper's two result tables, and print them beside the paper's figures.

Each run is kept as a file in the results folder and is not repeated, so the command can be
interrupted and given again. Delete the folder after changing the solver.
"""

import argparse
import json
from itertools import product
from pathlib import Path

import numpy as np
from protocol import SNRS_DB, SOLAR_SCENES, VISIBLE_SCENES, problem, reference

import napari_convinv as ci
from napari_convinv.atomic import atomic_path

PATCH, CONV = {"prior": "patch-dictionary"}, {"prior": "conv-dictionary"}
TRAINED, FIXED, ONLINE = {"dictionary": "trained"}, {"online": False}, {"online": True}
TIKHONOV = {"tikhonov": 0.01}
METHODS = {
    "solar": {
        "tv": {"prior": "tv"},
        "patch": PATCH,
        "patch-ksvd": PATCH | TRAINED,
        "patch-online": PATCH | ONLINE,
        "conv-offline": CONV | TRAINED | FIXED,
        "conv-offline-tikhonov": CONV | TRAINED | FIXED | TIKHONOV,
        "conv": CONV,
        "conv-tikhonov": CONV | TIKHONOV,
    },
    "visible": {
        "wavelet": {"prior": "wavelet"},
        "patch": PATCH,
        "patch-ksvd": PATCH | TRAINED | ONLINE,
        "conv": CONV,
        "conv-tikhonov": CONV | TIKHONOV,
        "conv-trained": CONV | TRAINED,
    },
}

# Dogan and Oktem's PSNR / SSIM (/ SAM) at SNR 20, 30 and 40 dB.
PAPER = {
    ("solar", "tv"): "32.62/0.88 36.25/0.94 39.57/0.97",
    ("solar", "patch-ksvd"): "32.45/0.86 35.42/0.91 38.42/0.95",
    ("solar", "patch-online"): "32.97/0.86 36.23/0.93 39.21/0.96",
    ("solar", "conv-offline"): "32.17/0.85 36.00/0.93 39.21/0.96",
    ("solar", "conv-offline-tikhonov"): "32.18/0.86 36.43/0.93 39.63/0.97",
    ("solar", "conv"): "32.57/0.87 36.42/0.94 39.80/0.97",
    ("solar", "conv-tikhonov"): "32.67/0.87 36.52/0.94 39.83/0.97",
    ("flowers", "wavelet"): "27.94/0.77/20.06 31.09/0.87/16.05 33.46/0.92/15.04",
    ("flowers", "patch"): "28.82/0.80/21.61 31.57/0.88/17.68 35.16/0.93/13.26",
    ("flowers", "conv"): "28.16/0.78/21.26 30.47/0.85/18.64 33.12/0.92/14.94",
    ("flowers", "conv-tikhonov"): "28.31/0.79/19.76 31.19/0.88/16.86 34.09/0.93/13.83",
    ("pompoms", "wavelet"): "28.02/0.83/9.40 29.29/0.87/9.01 30.62/0.91/8.85",
    ("pompoms", "patch"): "28.66/0.82/10.27 30.44/0.88/9.20 32.33/0.92/8.15",
    ("pompoms", "conv"): "28.54/0.81/11.49 29.57/0.86/10.80 30.40/0.90/10.13",
    ("pompoms", "conv-tikhonov"): "28.48/0.83/10.43 30.21/0.88/9.41 31.41/0.92/8.71",
    ("threads", "wavelet"): "28.83/0.84/11.78 31.14/0.90/10.79 34.04/0.94/9.32",
    ("threads", "patch"): "28.86/0.85/12.11 32.52/0.90/10.44 34.87/0.95/9.34",
    ("threads", "conv"): "29.51/0.81/12.46 31.82/0.87/11.79 34.12/0.93/9.72",
    ("threads", "conv-tikhonov"): "29.39/0.85/11.82 32.27/0.90/10.29 34.29/0.95/9.17",
}
# The paper's column for a method of ours that has none of its own.
NEAREST = {"patch": "patch-online", "patch-ksvd": "patch", "conv-trained": "conv"}


def table_of(scene: str) -> str:
    return "solar" if scene in SOLAR_SCENES else "visible"


def trained(folder: Path, table: str, prior: str) -> Path:
    """The dictionary file for a table, trained first if need be, never on a test scene."""
    kind = "patch" if prior == PATCH["prior"] else "convolutional"
    path = folder / f"{table}-{kind}.npz"
    if not path.exists():
        cube = reference().load("solar_training" if table == "solar" else "toys_512")
        atoms = ci.learn_dictionary(cube, kind=kind, correlated_bands=table == "visible")
        ci.save_dictionary(path, atoms)
    return path


def measure(folder: Path, scene: str, method: str, means: bool, snr_db: int, seed: int) -> dict:
    """One run's scores and seconds, and the PSNR of the image that its prior started from."""
    table, (truth, psf, y) = table_of(scene), problem(scene, snr_db, seed)
    options = METHODS[table][method] | {"boundary": "periodic"}
    if method != "tv":
        options["correlated_bands"] = table == "visible"
    if "dictionary" in options:
        options["dictionary"] = trained(folder, table, options["prior"])
    if means:
        options["band_means"] = truth.mean((1, 2))
    run = ci.Reconstruction(y, psf, ci.make_settings(**options))
    for state in run.states():
        if state.stage == "Computing the initial estimate":
            start = state
    result = run.result()
    own = {"seconds": result.seconds, "start": reference().psnr(truth, start.image)}
    return reference().scores(truth, result.image) | own


def record(folder: Path, *cell: object) -> Path:
    return folder / f"{'_'.join(map(str, cell))}.json"


def print_table(folder: Path, runs: int, name: str, scenes: tuple[str, ...], means: bool) -> None:
    """Means over `scenes` and runs. A row that lacks any of them is left out."""
    print(f"\n### {name.capitalize()}{', given the band means' * means}\n")
    print("| Method | SNR | PSNR | Paper | Start | SSIM | Paper | SAM | Paper | Seconds |")
    print("|---|" + "--:|" * 9)
    for method, (index, snr_db) in product(METHODS[table_of(scenes[0])], enumerate(SNRS_DB)):
        cells = product(scenes, [method], [means], [snr_db], range(runs))
        paths = [record(folder, *cell) for cell in cells]
        if not all(path.exists() for path in paths):
            continue
        found = [json.loads(path.read_text()) for path in paths]
        ours = {key: np.mean([run[key] for run in found]) for key in found[0]}
        column = PAPER.get((name, method)) or PAPER[name, NEAREST[method]]
        psnr, ssim, sam = [*column.split()[index].split("/"), "-"][:3]
        start = f"{ours['start']:.2f}" if method.startswith(("patch", "conv")) else "-"
        short = " (below)" * bool(ours["psnr"] < float(psnr))
        print(
            f"| {method} | {snr_db} | {ours['psnr']:.2f}{short} | {psnr} | {start} "
            f"| {ours['ssim']:.2f} | {ssim} | {ours['sam']:.1f} | {sam} | {ours['seconds']:.1f} |"
        )


def main() -> None:
    scenes, methods = VISIBLE_SCENES + SOLAR_SCENES, sorted(set().union(*METHODS.values()))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="Noise seeds a cell; the paper has 10.")
    parser.add_argument("--scenes", nargs="*", choices=scenes, default=scenes)
    parser.add_argument("--methods", nargs="*", choices=methods, default=methods)
    parser.add_argument("--snrs", nargs="*", type=int, choices=SNRS_DB, default=SNRS_DB)
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results/paper")
    asked = parser.parse_args()
    folder = asked.results
    reference()
    parts = (range(asked.runs), asked.scenes, asked.methods, (True, False), asked.snrs)
    for seed, scene, method, means, snr_db in product(*parts):
        cell, table = (scene, method, means, snr_db, seed), table_of(scene)
        wanted = method in METHODS[table] and (table == "solar" or not means)
        if wanted and not record(folder, *cell).exists():
            scores = measure(folder, *cell)
            with atomic_path(record(folder, *cell)) as temporary:
                temporary.write_text(json.dumps(scores))
            print(record(folder, *cell).stem, f"{scores['psnr']:.2f} dB", flush=True)
    for means in (True, False):
        print_table(folder, asked.runs, "solar", SOLAR_SCENES, means)
    for scene in VISIBLE_SCENES:
        print_table(folder, asked.runs, scene, (scene,), False)


if __name__ == "__main__":
    main()
