"""The commands with their options and help. Each imports its work only when it runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxkrige._cli.options import (
    AsJson,
    Command,
    Look,
    Modelling,
    Searching,
    Seed,
    Table,
    Where,
    flag,
    grouped,
    number_or_text,
    numbers,
    option,
    output,
)

Report = Annotated[
    Path | None, option("Output", "One HTML page with the results, the map and its checks.", "FILE")
]


def _examples(*lines: str) -> str:
    return "\n".join(["[bold]Examples[/bold]", *(f"jaxkrige {line}" for line in lines)])


app = typer.Typer(
    help="Turn scattered measurements into a map with honest uncertainty.",
    epilog=_examples("demo", "krige wells.csv -o map.png", "krige --help"),
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _command(*examples: str) -> Callable[[Callable[..., None]], Any]:
    return lambda function: app.command(cls=Command, epilog=_examples(*examples))(grouped(function))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"jaxkrige {version('jaxkrige')}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@_command("demo", "demo -o terrain.png --sites 2000")
def demo(
    out: Annotated[list[Path] | None, output("The picture; by default jaxkrige-demo.png.")] = None,
    sites: Annotated[int, typer.Option(min=20, max=100_000, help="How many to sample.")] = 1000,
    as_json: AsJson = False,
) -> None:
    """Sample real terrain, krige it back, and score the map against the truth."""
    from jaxkrige._cli.demo import run

    run(out or [Path("jaxkrige-demo.png")], sites, as_json)


@_command(
    "krige wells.csv -o map.png",
    "krige wells.csv --contours 10 -o head.png -o contours.gpkg",
    "krige wells.csv --cell 2 --trend linear -o map.csv --report map.html",
    "krige soil.csv --value zinc --transform log --crs 28992 -o zinc.tif -o zinc.png",
    "krige soil.csv --value zinc --quantiles 0.05,0.95 --exceed 500 -o risk.png",
    "krige snow.shp --value depth --to-crs EPSG:26912 --mask basins.shp -o snow.tif",
    "krige snow.shp --value depth --at basins.shp -o basins.gpkg",
    "krige pm10.csv --time date --cell 5000 -o pm10.nc",
)
def krige(
    *,
    out: Annotated[
        list[Path] | None,
        output("Its extension is the format: png, pdf, svg, csv, tif, nc, gpkg, vtk and more."),
    ] = None,
    report: Report = None,
    quantiles: Annotated[
        list[str] | None, option("Output", "Also map these quantiles, such as 0.05,0.95.", "P,P")
    ] = None,
    exceed: Annotated[
        list[str] | None, option("Output", "Also map the chance of exceeding these limits.", "A,B")
    ] = None,
    as_json: AsJson = False,
    table: Table,
    where: Where,
    modelling: Modelling,
    search: Searching,
    look: Look,
    block: Annotated[
        str | None, option("Targets", "Predict the mean over a box with these sides.", "X,Y")
    ] = None,
    tol: Annotated[
        float, option("Model", "The most error that tiling may add; 0 is exact.", "NUMBER")
    ] = 1e-6,
    dtype: Annotated[str, option("Output", "float64 or float32.", "NAME")] = "float64",
    bootstrap: Annotated[
        int, option("Model", "Allow for the variogram's own error, by this many refits.", "N")
    ] = 0,
    seed: Seed = 0,
) -> None:
    """Map the measurements in FILE, with the standard deviation of the map's error."""
    from jaxkrige._cli import mapping

    options = {"neighbors": search.as_neighbors(), "block": numbers(block, "block")}
    options |= {"tol": tol, "dtype": dtype, "bootstrap": bootstrap, "seed": seed}
    more = {"quantiles": quantiles, "exceed": exceed}
    bands = {name: numbers(",".join(texts), name) for name, texts in more.items() if texts}
    mapping.krige(table, modelling, where, options, bands, look, out or [], report, as_json)


@_command(
    "fit wells.csv -o fit.json",
    "fit wells.csv --model spherical --anisotropy --trend linear -o variogram.png",
    "fit wells.csv --model exponential --method bayes --json",
)
def fit(
    *,
    out: Annotated[
        list[Path] | None, output("The fit as json, or its picture as png, pdf or svg.")
    ] = None,
    as_json: AsJson = False,
    table: Table,
    modelling: Modelling,
    hold: Annotated[
        list[str] | None, option("Model", "A parameter to keep at its starting value.", "NAME")
    ] = None,
    free: Annotated[
        list[str] | None, option("Model", "extent, nodes or smoothness, to fit too.", "NAME")
    ] = None,
    starts: Annotated[int | None, option("Model", "How many starting points to try.", "N")] = None,
    pieces: Annotated[str | None, option("Model", "Boxes of a moving average.", "NX,NY")] = None,
    extent: Annotated[str | None, option("Model", "Sides of a moving average.", "X,Y")] = None,
    seed: Seed = 0,
) -> None:
    """Fit a variogram, and print its nugget, sill, range and leave-one-out scores."""
    from jaxkrige._cli import modelling as work

    options = {"hold": hold, "free": free, "starts": starts, "seed": seed}
    options |= {"pieces": numbers(pieces, "pieces", int), "extent": numbers(extent, "extent")}
    options = {name: value for name, value in options.items() if value is not None}
    work.fit(table, modelling, options, out or [], as_json)


@_command(
    "variogram wells.csv",
    "variogram wells.csv --trend linear --azimuths 0,45,90,135 -o directions.png",
    "variogram wells.csv --map -o surface.png",
)
def variogram(
    *,
    out: Annotated[
        list[Path] | None, output("The bins as csv, or their picture as png, pdf or svg.")
    ] = None,
    as_json: AsJson = False,
    table: Table,
    model: Annotated[
        Path | None, option("Model", "A saved fit to draw over the bins.", "FILE")
    ] = None,
    bins: Annotated[str | None, option("Bins", "How many; or exact, on a lattice.", "N")] = None,
    max_lag: Annotated[float | None, option("Bins", "The longest distance.", "LENGTH")] = None,
    edges: Annotated[str | None, option("Bins", "Limits of the distance classes.", "A,B,C")] = None,
    estimator: Annotated[
        str, option("Bins", "matheron, cressie-hawkins or genton.", "NAME")
    ] = "matheron",
    azimuths: Annotated[str | None, option("Bins", "Degrees clockwise from north.", "A,B")] = None,
    dips: Annotated[str | None, option("Bins", "In 3-D, degrees up from level.", "A,B")] = None,
    tolerance: Annotated[
        float | None, option("Bins", "To either side of an azimuth.", "DEGREES")
    ] = None,
    dip_tolerance: Annotated[
        float | None, option("Bins", "To either side of a dip.", "DEGREES")
    ] = None,
    surface: Annotated[bool, flag("Bins", "Bin lags along x and y: a surface.", "--map")] = False,
) -> None:
    """Estimate the empirical semivariogram."""
    from jaxkrige._cli import modelling as work

    lists = {"edges": edges, "azimuths": azimuths, "dips": dips}
    options = {name: numbers(text, name) for name, text in lists.items()}
    options |= {"bins": number_or_text(bins), "max_lag": max_lag, "estimator": estimator}
    options |= {"tolerance": tolerance, "dip_tolerance": dip_tolerance, "map": surface}
    work.variogram(table, model, options, out or [], as_json)


@_command(
    "validate wells.csv",
    "validate wells.csv --folds 5 --spatial -o calibration.png",
    "validate assays.csv --value cu --folds hole --json",
)
def validate(
    *,
    out: Annotated[
        list[Path] | None, output("Each prediction as csv, or a picture as png, pdf or svg.")
    ] = None,
    as_json: AsJson = False,
    table: Table,
    modelling: Modelling,
    search: Searching,
    folds: Annotated[
        str | None,
        option(
            "Folds",
            "How many, a column of labels, or with --time station or gap. By default "
            "leave-one-out.",
            "N|COLUMN",
        ),
    ] = None,
    spatial: Annotated[bool, flag("Folds", "Make the folds compact blocks.", "--spatial")] = False,
    refit: Annotated[
        bool | None, flag("Folds", "Whether to fit again in each fold.", "--refit/--no-refit")
    ] = None,
    seed: Seed = 0,
) -> None:
    """Predict each value from the others, and score the predictions and their intervals."""
    from jaxkrige._cli import modelling as work

    options = {"neighbors": search.as_neighbors(), "folds": number_or_text(folds)}
    options |= {"spatial": spatial, "refit": refit, "seed": seed}
    work.validate(table, modelling, options, out or [], as_json)


@_command(
    "simulate wells.csv --size 4 -o draws.png",
    "simulate wells.csv --model fit.json --cell 2 --size 100 --seed 7 -o draws.tif",
)
def simulate(
    *,
    out: Annotated[list[Path], output("As for krige, with a band or column for each draw.")],
    as_json: AsJson = False,
    table: Table,
    where: Where,
    modelling: Modelling,
    search: Searching,
    size: Annotated[int, option("Output", "How many fields to draw.", "N")] = 1,
    seed: Seed = 0,
) -> None:
    """Draw random fields that honour the measurements and their variogram."""
    from jaxkrige._cli import mapping

    options = {"neighbors": search.as_neighbors(), "size": size, "seed": seed}
    mapping.simulate(table, modelling, where, options, out, as_json)


@_command(
    "totals soil.csv --value zinc --above 200,500 --at parcels.shp -o areas.csv",
    "totals assays.csv --value cu --z z --above 0.2,0.4,0.6,0.8 --within 100 -o curve.png",
)
def totals(
    *,
    out: Annotated[
        list[Path] | None, output("The table as csv, the zones as gpkg and the like, or a picture.")
    ] = None,
    report: Report = None,
    above: Annotated[
        str | None, option("Output", "Limits. Without any, whole zones are summed.", "A,B")
    ] = None,
    as_json: AsJson = False,
    table: Table,
    where: Where,
    by: Annotated[
        str | None, option("Targets", "Names the zones in --at, and joins those alike.", "COLUMN")
    ] = None,
    block: Annotated[
        str | None, option("Targets", "The cells' sides, to cut their means at a limit.", "X,Y")
    ] = None,
    modelling: Modelling,
    search: Searching,
    title: Annotated[
        str | None, option("Pictures", "Of the picture and the report.", "TEXT")
    ] = None,
    size: Annotated[int, option("Model", "How many draws to sum.", "N")] = 400,
    seed: Seed = 0,
) -> None:
    """Find the area or volume above limits and the amount there, in all or in each polygon."""
    from jaxkrige._cli import totals as work

    options = {"above": numbers(above, "above"), "block": numbers(block, "block")}
    options |= {"neighbors": search.as_neighbors(), "size": size, "seed": seed}
    work.totals(table, modelling, where, options, by, title, out or [], report, as_json)


@_command(
    "next-sites soil.csv --value zinc --count 5 --mask site.shp -o next.gpkg",
    "next-sites soil.csv --value zinc --above 500 --within hull -o next.png",
    "next-sites wells.csv --at candidates.csv --ranking wells-by-worth.csv",
)
def next_sites(
    *,
    out: Annotated[
        list[Path] | None, output("The sites as csv, gpkg and the like, or a picture.")
    ] = None,
    count: Annotated[int, option("Output", "How many sites.", "N")] = 5,
    above: Annotated[
        float | None, option("Output", "Lower the doubt about this limit instead.", "LIMIT")
    ] = None,
    ranking: Annotated[
        Path | None, option("Output", "Write the present sites, the least missed first.", "FILE")
    ] = None,
    as_json: AsJson = False,
    table: Table,
    where: Where,
    modelling: Modelling,
    search: Searching,
    title: Annotated[str | None, option("Pictures", "Of the picture.", "TEXT")] = None,
    seed: Seed = 0,
) -> None:
    """Choose where to measure next, so that the map's mean variance falls most."""
    from jaxkrige._cli import next_sites as work

    options, choice = {"neighbors": search.as_neighbors(), "seed": seed}, (count, above)
    work.next_sites(table, modelling, where, options, choice, title, out or [], ranking, as_json)
