"""The README's figure: the study's prevalence and incidence by group, at each order."""

import tamanrasset
from experiments import manual
from tamanrasset import totals
from tamanrasset.epidemiology import drawings, orders


def main() -> None:
    model = tamanrasset.model("none")
    groups = orders.compare(model, totals.classes(model), is_reducible=True).by["group"]
    manual.figure("prevalence", drawings.beside_the_full_model(groups, "group"))


if __name__ == "__main__":
    main()
