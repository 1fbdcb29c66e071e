"""Draw the manual's pictures from the packaged examples: ``python -m docs.pictures``."""

import sys
from pathlib import Path

import mlsel

DOCS = Path(__file__).parent
# Each picture's example, and the name of the figure in that example's report.
PICTURES = {
    "abundance.png": ("falling_otters", "abundance"),
    "stages.png": ("falling_otters", "stages"),
    "collars.png": ("practice_telemetry", "seasons"),
    "rings.png": ("practice_rings", "survival"),
    "paper.png": ("practice_otters", "survival"),
    "causes.png": ("crowded_deer", "causes"),
    "herd.png": ("surveyed_herd", "composition_winter"),
    "sources.png": ("integrated_otters", "abundance"),
}


def draw(runs: Path) -> None:
    for file, (example, name) in PICTURES.items():
        result = mlsel.run(DOCS.parent / "models" / f"{example}.toml", runs / example, jobs=1)
        result.figure(name).savefig(DOCS / file, dpi=100)


if __name__ == "__main__":
    draw(Path(sys.argv[1] if len(sys.argv) > 1 else "runs"))
