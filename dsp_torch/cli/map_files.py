"""The files and pictures that `map` writes for each variable."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsp_torch.cli.questions import save_chance
from dsp_torch.data.times.order import step_times
from dsp_torch.report import Canvas, files, log_maps
from dsp_torch.report.held_out import HeldOut
from dsp_torch.report.netcdf import write_netcdf, write_raster
from dsp_torch.report.page import write_page


def save_map_files(out: Path, mapped: log_maps.Mapped) -> None:
    out.mkdir(exist_ok=True)
    field, (step, node) = mapped.field, mapped.suspect.nonzero()
    distrusted = {"time": step_times(field)[step], "node_id": field.graph.node_id[node]}
    distrusted |= {"reading": field.x[step, node], "estimate": mapped.estimate[step, node]}
    files.write_table(out / "distrusted.csv", pd.DataFrame(distrusted))
    if mapped.exceedance is None:
        (out / "chance.csv").unlink(missing_ok=True)
    else:
        save_chance(out / "chance.csv", field, mapped.exceedance.chance)
    write_netcdf(out / "estimate.nc", field, mapped.estimate, mapped.std, **_limit_keywords(mapped))
    write_raster(out / "raster.nc", field, mapped.estimate, mapped.std, **_limit_keywords(mapped))
    _save_page(out / "map.html", mapped)


def _save_page(path: Path, mapped: log_maps.Mapped) -> None:
    field = mapped.field
    step, node = read_at = np.isfinite(field.x).nonzero()
    readings = {"step": step, "node": node, "value": field.x[read_at], "suspect": mapped.suspect[read_at]}
    write_page(
        path,
        field.graph,
        mapped.estimate,
        mapped.std,
        time=field.time,
        readings=pd.DataFrame(readings),
        title=field.title,
        units=field.units,
        zone=field.zone,
        **_limit_keywords(mapped),
    )


def _limit_keywords(mapped: log_maps.Mapped) -> dict[str, Any]:
    return {} if mapped.exceedance is None else mapped.exceedance._asdict()


def save_map_pictures(out: Path, canvas: Canvas, mapped: log_maps.Mapped, check: HeldOut | None) -> None:
    log_maps.overview_figure(canvas, mapped).savefig(out / "maps.png", dpi=110)
    log_maps.series_figure(mapped).savefig(out / "series.png", dpi=110)
    (out / "animation.gif").write_bytes(log_maps.log_animation(canvas, mapped))
    if mapped.exceedance is None:
        (out / "chance.png").unlink(missing_ok=True)
    else:
        log_maps.chance_figure(canvas, mapped, mapped.exceedance).savefig(out / "chance.png", dpi=110)
    if check is None:
        (out / "held-out.png").unlink(missing_ok=True)
    else:
        log_maps.held_out_figure(check, mapped.field.units).savefig(out / "held-out.png", dpi=110)
