"""Run the manual's `jaxkrige` commands on the public data, and redraw its pictures.

    python -m scripts.manual FOLDER [PAGE ...]

Each page gets a folder in FOLDER, with the files that its commands name and all that they write.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr
from PIL import Image

from benchmarks.measure import DATA, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A picture of the manual: its page, and what that page's commands write, from the top down.
PICTURES = {
    "meuse": ("README", ["map.png"]),
    "demo": ("README", ["jaxkrige-demo.png"]),
    "boulder": ("uncertainty", ["rain.png"]),
    "next-sites": ("decisions", ["next.png"]),
    "utah": ("gis", ["snow.png", "watersheds.png"]),
    "record": ("time", ["record.png"]),
}
RD_NEW = 28992  # The system of the Meuse's coordinates.


def table(name: str, columns: str, to: str, value: str = "z") -> pd.DataFrame:
    """Copy those columns of a public table, with its `z` called `value`."""
    found = pd.read_csv(DATA / name)[columns.split()].rename(columns={"z": value})
    found.to_csv(to, index=False)
    return found


def meuse() -> None:
    for name in ("yours.csv", "soil.csv"):
        table("meuse.csv", "x y zinc dist", name)
    cells = pd.read_csv(DATA / "meuse_grid.csv")
    plain = shapely.union_all(shapely.box(cells.x - 20, cells.y - 20, cells.x + 20, cells.y + 20))
    gpd.GeoSeries([plain], crs=RD_NEW).to_file("site.shp")
    edges = [329_000, 330_700, 331_700, 332_700, 334_000]
    parcels = shapely.intersection(plain, shapely.box(178_000, edges[:-1], 182_000, edges[1:]))
    names = {"name": ["South bend", "Middle", "North bend", "Narrows"]}
    gpd.GeoDataFrame(names, geometry=parcels, crs=RD_NEW).to_file("parcels.shp")
    cells.set_index(["y", "x"]).dist.to_xarray().to_netcdf("dist.nc")


def records() -> None:
    pm10 = table("spacetime/germany_pm10.csv.gz", "site date x y z", "pm10.csv", "PM10")
    pm10[pm10.site == "DEUB001"][["x", "y"]].head(1).to_csv("station.csv", index=False)
    rain = pd.read_csv(DATA / "spacetime/boulder_rain.csv.gz", parse_dates=["date"])
    rain = rain[rain.date.between("2015-05-01", "2015-05-20")].rename(columns={"z": "rain"})
    # The public data hold no radar, so a third of the gauges stand in for one.
    spare = rain.site.isin(rain.site.unique()[::3])
    rain.loc[~spare, ["date", "x", "y", "rain"]].to_csv("gauges.csv", index=False)
    x, y = xr.DataArray(range(-30, 31, 2), dims="x"), xr.DataArray(range(-60, 61, 2), dims="y")
    days = []
    for date, day in rain[spare].groupby("date"):
        at = day.to_xarray()
        weights = 1 / (4 + (y - at.y) ** 2 + (x - at.x) ** 2)
        days.append(at.rain.weighted(weights).mean("index").expand_dims(time=[date]))
    xr.concat(days, "time").assign_coords(x=x, y=y).to_netcdf("radar.nc")


def supply(page: Path) -> None:
    """Write the files that the page's commands read, in the current folder."""
    meuse()
    table("field/boulder_storm.csv", "x y z", "rain.csv", "rain")
    if page.stem == "decisions":
        table("field/snake_river_head.csv", "lon lat z", "wells.csv", "head")
    else:
        table("wolfcamp.csv", "x y head", "wells.csv").head(5).add(3).to_csv("sites.csv")
    shutil.copytree(DATA / "gis" / "utah", ".", copy_function=shutil.copyfile, dirs_exist_ok=True)
    if page.stem == "time":
        records()
    if page.stem == "tutorial":  # Its Python writes the table.
        subprocess.run([sys.executable, "-c", "".join(blocks(page, "python"))], check=True)


def blocks(page: Path, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def stack(parts: list[Path], to: Path) -> None:
    images = [Image.open(part) for part in parts]
    size = max(image.width for image in images), sum(image.height for image in images)
    whole, top = Image.new("RGB", size, "white"), 0
    for image in images:
        whole.paste(image, ((size[0] - image.width) // 2, top))
        top += image.height
    whole.save(to, optimize=True)


def main(folder: str, *names: str) -> None:
    root = Path(folder).resolve()
    for page in PAGES:
        shell = "".join(blocks(page, "sh")).replace("\\\n", "")
        commands = re.findall(r"^jaxkrige (.*)", shell, re.MULTILINE)
        if not commands or (names and page.stem not in names):
            continue
        (root / page.stem).mkdir(parents=True, exist_ok=True)
        os.chdir(root / page.stem)
        supply(page)
        for command in commands:
            print(f"\n$ jaxkrige {command}", flush=True)
            subprocess.run(
                [sys.executable, "-m", "jaxkrige", *command.split("#")[0].split()], check=True
            )
        for name, (source, parts) in PICTURES.items():
            if source == page.stem:
                stack([Path(part) for part in parts], ROOT / "docs" / f"{name}.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
