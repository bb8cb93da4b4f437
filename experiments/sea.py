"""python experiments/sea.py [--data.source FILE.nc --data.region '[30, 52, -144, -110]']"""

import numpy as np
from comparison import ONE_HOP, Outcome, compare, draw_data, mean_and_spread, print_table, run_script
from figures import error_curves, map_grid, save
from jsonargparse import Namespace

from dsp_torch.report import Canvas
from dsp_torch.training import FieldDataModule

TEST_MONTHS = 55
SHOWN_MONTHS = {"03": "March", "06": "June", "09": "September", "12": "December"}


def draw_sea(settings: Namespace) -> list[FieldDataModule]:
    """The paper's 55 test months on each graph, or as many as there are."""
    if settings.data.source == "pacific-sst":
        print("No HadISST or ERSST file given (--data.source): using the bundled pacific-sst instead.")
    if settings.data.test_steps is None:
        whole = FieldDataModule(**settings.data.as_dict())
        whole.setup()
        settings.data.test_steps = min(TEST_MONTHS, len(whole.field.x) - whole.test_start)
    draws = draw_data(settings)
    if draws[0].field.time is None or not draws[0].graph.geographic:
        raise ValueError(f"{settings.data.source} lacks dates, or longitudes and latitudes")
    dates = test_dates(draws[0])
    print(f"Testing on {len(dates)} months, {dates[0]} to {dates[-1]}.")
    return draws


def test_dates(data: FieldDataModule) -> list[str]:
    return [str(date)[:7] for date in data.field.time[data.test_start :]]


def print_southern_share(draws: list[FieldDataModule], outcomes: list[Outcome]) -> None:
    """The paper sees more sensors in the south in March and June than later in the year."""
    latitudes = [data.graph.pos[:, 1] for data in draws]
    south = np.array([(y < np.median(y))[o.positions[:-1]] for y, o in zip(latitudes, outcomes, strict=True)])
    months = np.array([date[5:] for date in test_dates(draws[0])])
    print("Share of sensors south of the median node (P = 1, first run), ± sd over graphs:")
    for month, name in SHOWN_MONTHS.items():
        if month in months:
            share = south[:, months == month].mean(axis=(1, 2))
            print(f"  {name:10} {mean_and_spread(share, '.2f')}")


def main(settings: Namespace) -> None:
    """Compare the four methods on sea temperature."""
    draws = draw_sea(settings)
    results = compare(draws, settings.model)
    print_table(results)
    print_southern_share(draws, results[ONE_HOP])

    data = draws[0]
    save(error_curves(results, data.field.units, "Sea temperature"), settings.out / "sea-mse.png")

    truth, dates = data.field.x[data.test_start :], test_dates(data)
    rows = {label: (first.estimate - truth, first.positions) for label, (first, *_) in results.items()}
    quarters = [step for step, date in enumerate(dates) if date[5:] in SHOWN_MONTHS] or [len(dates) - 1]
    steps = {step: dates[step] for step in quarters[-4:]}
    limit = np.nanpercentile([np.abs(error[list(steps)]) for error, _ in rows.values()], 99)
    label = f"Estimate − truth ({data.field.units})"
    maps = map_grid(Canvas(data.graph), rows, steps, label, cmap="coolwarm", vmin=-limit, vmax=limit)
    save(maps, settings.out / "sea-errors.png")


if __name__ == "__main__":
    run_script(main, "sea.yaml")
