"""Draw docs/_static/overview.png from a simulated screen: python benchmarks/readme_figure.py."""

from pathlib import Path

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

import scpconf as sc_cp

TARGET = Path(__file__).parents[1] / "docs" / "_static" / "overview.png"


def main() -> None:
    adata = sc_cp.datasets.simulate_screen()
    sc_cp.tl.selective_conformal(adata)
    sc_cp.tl.selective_conformal(adata, method="pooled", key_added="pooled")
    gene = sc_cp.get.genes(adata)["n_affecting"].idxmax()

    figure = Figure(figsize=(12.2, 4.3), dpi=150, layout="constrained")
    pooled, selective = figure.subplots(1, 2)
    for ax, key, title in (
        (pooled, "pooled", "Calibrated on all perturbations, the band hides real effects"),
        (selective, "scpconf", "Calibrated on those that leave the gene alone, it shows them"),
    ):
        sc_cp.pl.intervals(adata, gene=gene, n_labels=0, key=key, ax=ax).title.set_text(title)
        ax.set_ylabel(f"Effect on one simulated gene, {gene}")
    selective.set_ylim(pooled.get_ylim())

    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    TARGET.parent.mkdir(exist_ok=True)
    Image.frombytes("RGBA", size, pixels).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
        TARGET, optimize=True
    )
    print(f"{TARGET.name}: {TARGET.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
