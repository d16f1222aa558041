"""Groups of options that several commands share."""

import inspect
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from jaxkrige._cli import console
from jaxkrige._cli.cache import use_cache

_COUNT = 32  # Of neighbours, when only the rules of the search are given.


def option(panel: str, text: str, metavar: str | None = None, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def flag(panel: str, text: str, name: str) -> Any:
    return option(panel, text, None, name)


def output(text: str) -> Any:
    return option("Output", f"{text} Repeat for more.", "FILE", "--output", "-o")


def _column(text: str, name: str) -> Any:
    return option("Data", text, "COLUMN", name)


AsJson = Annotated[bool, flag("Output", "Print the result as JSON, for scripts.", "--json")]
Seed = Annotated[int, option("Model", "For the random numbers.", "N")]


@dataclass(frozen=True)
class Table:
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="Measurements: a table, or a layer of points. FILE:NAME names a layer or a sheet.",
        ),
    ]
    x: Annotated[
        str | None, _column("By name or position. Usually found from the header.", "--x")
    ] = None
    y: Annotated[str | None, _column("Likewise.", "--y")] = None
    z: Annotated[str | None, _column("A third coordinate, or none.", "--z")] = None
    value: Annotated[str | None, _column("The measured quantity.", "--value")] = None
    time: Annotated[str | None, _column("Dates or numbers, for records over time.", "--time")] = (
        None
    )
    date_order: Annotated[
        str | None, option("Data", "For dates such as 01/02/2005, if unclear.", "dmy|mdy|ymd")
    ] = None
    covariates: Annotated[
        list[str] | None,
        option("Data", "A term of the trend. Repeat for more.", "COLUMN|RASTER", "--covariates"),
    ] = None
    classes: Annotated[
        list[str] | None,
        option("Data", "A covariate whose numbers label classes.", "COLUMN|RASTER"),
    ] = None
    missing: Annotated[
        list[str] | None, option("Data", "Marks a missing value. Repeat for more.", "CODE")
    ] = None
    below_limit: Annotated[
        str | None,
        option(
            "Data",
            "What marks non-detects, beside values such as <0.5. Usually found from the header.",
            "COLUMN|negative|none",
        ),
    ] = None
    detection_limit: Annotated[
        str | None, option("Data", "For non-detects that state none, such as ND.", "NUMBER|COLUMN")
    ] = None
    decimal: Annotated[str | None, option("Data", "The decimal mark, if unclear.", ".|,")] = None
    geographic: Annotated[
        bool | None,
        flag("Data", "Whether x and y are longitude and latitude.", "--geographic/--planar"),
    ] = None
    crs: Annotated[
        str | None, option("Data", "Their coordinate system, such as EPSG:28992.", "CODE")
    ] = None
    to_crs: Annotated[
        str | None, option("Data", "The system to work and write in. Inputs are converted.", "CODE")
    ] = None
    trend: Annotated[
        str | None, option("Model", "constant, linear, quadratic, or a known mean.", "NAME")
    ] = None
    transform: Annotated[
        str | None, option("Model", "log, box-cox, or a Box-Cox power.", "NAME")
    ] = None


@dataclass(frozen=True)
class Modelling:
    model: Annotated[
        str,
        option(
            "Model",
            "auto, moving-average, spectral, exponential, spherical, gaussian, matern, ..., "
            "or a saved fit.",
            "NAME|FILE",
        ),
    ] = "auto"
    method: Annotated[
        str | None, option("Model", "reml, ml, wls, gls, cloud or bayes.", "NAME")
    ] = None
    anisotropy: Annotated[
        bool, flag("Model", "Let a named family depend on direction.", "--anisotropy")
    ] = False
    cokriging: Annotated[
        list[str] | None,
        option(
            "Model", "Another variable that helps to predict the value. Repeat for more.", "COLUMN"
        ),
    ] = None
    noise: Annotated[
        str | None, option("Model", "Measurement-error variance, to filter out.", "NUMBER|COLUMN")
    ] = None
    noise_std: Annotated[
        str | None, option("Model", "The same as a standard deviation.", "NUMBER|COLUMN")
    ] = None
    calibrate: Annotated[
        bool | None,
        flag(
            "Model",
            "Learn the errors' distribution from the data. On for auto.",
            "--calibrate/--no-calibrate",
        ),
    ] = None
    bounds: Annotated[
        str | None, option("Model", "Limits of the value. Leave an open end empty.", "LOW,HIGH")
    ] = None


@dataclass(frozen=True)
class Where:
    cell: Annotated[
        str | None,
        option("Targets", "A cell's side, or X,Y,Z. By default about 400 span the data.", "SIZE"),
    ] = None
    like: Annotated[Path | None, option("Targets", "Use the cells of a raster.", "RASTER")] = None
    at: Annotated[
        Path | None, option("Targets", "Points; or polygons, for the mean over each.", "FILE")
    ] = None
    mask: Annotated[
        Path | None,
        option("Targets", "Polygons to clip to; or a raster, zero or empty outside.", "FILE"),
    ] = None
    within: Annotated[
        str | None,
        option("Targets", "Clip to the sites' hull, or a distance from them.", "hull|LENGTH"),
    ] = None
    target_times: Annotated[
        str | None,
        option(
            "Targets", "Times, or FIRST..LAST for those of the data between. By default all.", "A,B"
        ),
    ] = None
    target_covariates: Annotated[
        list[Path] | None,
        option("Targets", "One for each column in --covariates that --at lacks.", "RASTER"),
    ] = None


@dataclass(frozen=True)
class Searching:
    neighbors: Annotated[
        str, option("Search", "auto, all, or a number k for the k nearest sites.", "K")
    ] = "auto"
    radius: Annotated[
        float | None, option("Search", "Use no site farther away; in km for degrees.", "LENGTH")
    ] = None
    sectors: Annotated[
        int | None, option("Search", "Share the neighbours among this many sectors.", "N")
    ] = None
    minimum: Annotated[
        int | None, option("Search", "Leave empty a target with fewer neighbours.", "N")
    ] = None

    def as_neighbors(self) -> Any:
        """The verbs' `neighbors`."""
        from jaxkrige._data import Neighbors

        count = number_or_text(self.neighbors)
        rules = {name: rule for name, rule in vars(self).items() if rule is not None}
        del rules["neighbors"]
        if not rules:
            return count
        given = " and ".join(f"--{name}" for name in rules)
        if count == "auto":
            sectors = max(self.sectors or 1, 1)
            count = -(-max(_COUNT, self.minimum or 1) // sectors) * sectors
            console.note([f"With {given}, each target uses up to {count} sites (--neighbors)."])
        if isinstance(count, str):
            raise ValueError(f"With {given}, --neighbors is the most sites to use, not {count!r}.")
        return Neighbors(count, **rules)


@dataclass(frozen=True)
class Look:
    title: Annotated[str | None, option("Pictures", "Of the picture and the report.", "TEXT")] = (
        None
    )
    contours: Annotated[
        float | None,
        option("Pictures", "Draw contours this far apart, and write them to vector files.", "STEP"),
    ] = None
    veil: Annotated[
        bool, flag("Pictures", "Draw pale what lies beyond the sites.", "--veil/--no-veil")
    ] = True


class Command(TyperCommand):
    """A command that refuses two values for an option that takes one. Typer keeps the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        lenient = copy(self)
        lenient.params = [copy(parameter) for parameter in self.params]
        for parameter in lenient.params:
            parameter.multiple = True
        given = lenient.make_parser(ctx).parse_args(list(args))[0]
        for parameter in self.params:
            values = given.get(str(parameter.name))
            if not parameter.multiple and isinstance(values, list) and len(set(values)) > 1:
                if parameter.secondary_opts:
                    ctx.fail(
                        f"Give {parameter.opts[0]} or {parameter.secondary_opts[0]}, not both."
                    )
                listed = " and ".join(map(repr, dict.fromkeys(values)))
                ctx.fail(f"{parameter.opts[0]} is given as {listed}. Give it once.")
        return super().parse_args(ctx, args)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass among `command`'s parameters as options."""
    groups: dict[str, type] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[name] = group
            flat += inspect.signature(group).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def run(**given: Any) -> None:
        use_cache()
        for name, group in groups.items():
            given[name] = group(**{field: given.pop(field) for field in group.__annotations__})
        command(**given)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    vars(run)["__signature__"] = inspect.Signature(keywords)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def number_or_text(text: str | None) -> Any:
    for kind in (int, float):
        try:
            return kind(text or "")
        except ValueError:
            continue
    return text


def numbers(text: str | None, name: str, kind: type = float) -> Any:
    """A list from "1,2,3", or a single number alone."""
    if text is None:
        return None
    try:
        found = [kind(part) for part in text.split(",")]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(f"--{name} takes {wanted} with commas between, not {text!r}.") from None
    return found if len(found) > 1 else found[0]


def limits(text: str | None) -> Any:
    """Read bounds from "0,100", or "0," for an open end."""
    if text is None:
        return None
    ends = [part.strip() for part in text.split(",")]
    if len(ends) != 2:
        raise ValueError(
            "--bounds takes two ends with a comma between, such as 0,100 or 0, for no upper one; "
            f"not {text!r}."
        )
    return [None if end.lower() in ("", "none") else numbers(end, "bounds") for end in ends]
