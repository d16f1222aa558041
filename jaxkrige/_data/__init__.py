"""Checked measurements, targets and options."""

from jaxkrige._data.axes import AxisNames
from jaxkrige._data.clock import Clock
from jaxkrige._data.codes import missing_codes, repeated_negatives
from jaxkrige._data.coercion import as_coords, as_floats, require_latitudes, require_quantities
from jaxkrige._data.covariates import Covariates
from jaxkrige._data.extrapolation import extrapolated
from jaxkrige._data.folds import NAMED_FOLDS, fold_labels
from jaxkrige._data.images import Image, Layers, Raster, as_grid, is_image, require_grid
from jaxkrige._data.lattice import Lattice, find_lattice
from jaxkrige._data.lines import Wake, lines_of
from jaxkrige._data.measurements import (
    SAME_SITE,
    SPARE_SITES,
    Data,
    prepare,
    require_estimable_trend,
)
from jaxkrige._data.neighbors import Neighbors
from jaxkrige._data.non_detects import Inferred, as_non_detects
from jaxkrige._data.options import Names, Options, as_names
from jaxkrige._data.outliers import WildValue, near_copies
from jaxkrige._data.placing import as_targets, dimension_of
from jaxkrige._data.raw_input import RawInput
from jaxkrige._data.repeats import by_site, merge_repeats
from jaxkrige._data.sample import Sample
from jaxkrige._data.schedule import Schedule
from jaxkrige._data.secondary import with_secondary
from jaxkrige._data.space import EARTH_RADIUS_KM, Space, earth_centred, tangent_axes
from jaxkrige._data.spacing import Spacing, outward, patches_of, random_pairs
from jaxkrige._data.targets import GridTargets, StackTargets, Targets, targets_at
from jaxkrige._data.transforms import Transform
from jaxkrige._data.trend import Trend
from jaxkrige._data.truncated import Truncated
