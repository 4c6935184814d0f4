"""The sources' own figures and tables, as the `tamanrasset` command gives them."""

import subprocess
import sys

from experiments import manual
from multiscale.formats.files import write_files
from tamanrasset.cli.classic import TOPICS

COMMANDS = {topic: f"classic {topic}" for topic in TOPICS} | {
    "survey": "survey",
    "household": "household --model reed-frost --susceptibles 4 --escape 0.7",
    "final-size": "final-size --susceptibles 1000 --r0 1.8",
}


def main() -> None:
    rows = []
    for name, words in COMMANDS.items():
        stem = manual.ROOT / "docs" / "sources" / name
        line = [sys.executable, "-m", "tamanrasset", *words.split(), "--plot", f"{stem}.png"]
        printed = subprocess.run(line, check=True, stdout=subprocess.PIPE).stdout
        write_files({stem.with_suffix(".txt"): printed})
        links = f"[tables](sources/{name}.txt), [figure](sources/{name}.png)"
        rows.append([f"`tamanrasset {words}`", links])
    manual.table("sources", ["Command", "Output"], rows)
