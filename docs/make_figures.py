"""Make the pictures in docs/figures, from synthetic data: python docs/make_figures.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xosg
from xosg import plot

FOLDER = Path(__file__).parent / "figures"


def basis_figure(state: xr.Dataset) -> plt.Figure:
    figure, panels = plt.subplots(2, 2, figsize=(9.5, 6), layout="constrained")
    for ax, mode in zip(panels.flat, (0, 60, 191), strict=False):
        plot.basis(state.basis, mode=mode, ax=ax)
    plot.eigenvalues(state.basis, ax=panels[1, 1])
    figure.suptitle("Slepian functions of the Arabian Peninsula, on the synthetic 0.5° grid")
    return figure


def members_figure(emulated: xr.Dataset, data: xr.Dataset) -> plt.Figure:
    """The README's picture, with titles that need no glossary."""
    figure = plot.member_maps(emulated, data, time="2014-01-15 12:00")
    for ax in figure.axes:
        title = ax.get_title().replace("reference", "given").replace("emulated", "new")
        ax.set_title(title.replace("anomaly", "member"), size=ax.title.get_size())
    figure.suptitle("Synthetic eastward wind (u10) over the Arabian Peninsula, at one time")
    return figure


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    data = xosg.tutorial.synthetic_ensemble(720, slow={60: 0.08})
    state = data.osg.fit("ARP")
    emulated = state.osg.emulate(seed=0)
    overview = plot.overview(emulated, data, yardstick=state.osg.yardstick(seed=1))
    overview.suptitle(f"Synthetic data. {overview.get_suptitle()}")
    members_figure(emulated, data).savefig(FOLDER / "members.png", dpi=110)
    overview.savefig(FOLDER / "overview.png", dpi=80)
    basis_figure(state).savefig(FOLDER / "basis.png", dpi=100)
    small = xosg.tutorial.synthetic_ensemble(120, spacing=4, freq="6h", slow={240: 0.1})
    paper = small.osg.fit("ARP", variables="u10", method="paper")
    plot.check(paper.osg.check(small, seed=0)).savefig(FOLDER / "check.png", dpi=90)


if __name__ == "__main__":
    main()
