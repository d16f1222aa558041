# Record gstat's empirical variograms of small generated data, so that the tests need no R.
# From the repository's root: Rscript scripts/gstat_variogram_fixtures.R
suppressMessages({
  library(sp)
  library(gstat)
})
set.seed(1)

sites <- function(n, ...) round(as.data.frame(lapply(list(...), function(side) runif(n, 0, side))), 4)
field <- function(x, y) round(sin(x / 15) + cos(y / 25) + x / 80 + rnorm(length(x), sd = 0.3), 4)

plane <- sites(120, x = 100, y = 80)
plane[2, ] <- plane[1, ]
plane <- within(plane, {
  value <- field(x, y)
  other <- round(1000 * (field(y, x) - value), 1)
  cover <- round(value + rnorm(120), 4)
})
space <- within(sites(120, x = 100, y = 80, z = 60), value <- field(x + z, y))
line <- within(sites(60, x = 100), value <- field(x, 0))
lattice <- within(expand.grid(x = 5 * 0:23, y = 3 * 0:17), value <- field(x, y))
lattice <- lattice[sort(sample(nrow(lattice), 380)), ]

spatial <- function(data) {
  if (is.null(data$y)) data$y <- 0
  coordinates(data) <- intersect(c("x", "y", "z"), names(data))
  data
}
columns <- function(v) list(counts = v$np, lags = v$dist, gamma = v$gamma)
answer <- function(data, formula = value ~ 1, ...) columns(variogram(formula, spatial(data), ...))

# gstat's vertical test looks at the sign of dz alone, so an oblique dip depends on the order of
# the rows. Sorted along the azimuth, every pair is seen from the same side.
northward <- space[order(space$y), ]
both <- gstat(gstat(NULL, "a", value ~ 1, spatial(plane)), "b", other ~ 1, spatial(plane))
cross <- variogram(both)
cloud <- variogram(value ~ 1, spatial(plane), cutoff = 8, cloud = TRUE)
map <- as.data.frame(variogram(value ~ 1, spatial(plane), cutoff = 40, width = 10, map = TRUE)$map)
table <- tapply(lattice$value, lattice[c("x", "y")], identity)
polished <- medpolish(table, eps = 1e-6, maxiter = 50, na.rm = TRUE, trace.iter = FALSE)$residuals

answers <- list(
  default = answer(plane),
  cressie = answer(plane, cressie = TRUE),
  uneven = answer(plane, boundaries = c(3, 10, 12, 30, 70)),
  cutoff = answer(plane, cutoff = 60, width = 10),
  directions = answer(plane, alpha = c(0, 45, 90, 135)),
  overlapping = answer(plane, alpha = c(20, 60), tol.hor = 40),
  linear = answer(plane, value ~ x + y),
  quadratic = answer(plane, value ~ x + y + I(x^2) + I(x * y) + I(y^2)),
  covariate = answer(plane, value ~ cover),
  transect = answer(line),
  # gstat's default cutoff leaves z out of the diagonal, so these name their own.
  space = answer(space, cutoff = 45),
  upright = answer(space, cutoff = 45, alpha = c(0, 90), beta = c(0, 90), tol.hor = 30, tol.ver = 30),
  oblique = answer(northward, cutoff = 45, alpha = 0, beta = 35, tol.hor = 40, tol.ver = 25),
  lattice = answer(lattice),
  lattice_ties = answer(lattice, cutoff = 30, width = 5),
  # No lag lies on the limit of a direction, where rounding would decide gstat's answer.
  lattice_directions = answer(lattice, alpha = c(10, 70, 130)),
  polish = answer(transform(lattice, value = polished[!is.na(polished)])),
  cross = lapply(split(cross, cross$id), columns),
  cloud = as.list(as.data.frame(cloud)[c("left", "right", "dist", "gamma")]),
  map = setNames(as.list(map), sub("map.", "", names(map), fixed = TRUE))
)
data <- lapply(list(plane = plane, space = space, line = line, lattice = lattice), as.list)
jsonlite::write_json(
  list(gstat = as.character(packageVersion("gstat")), data = data, answers = answers),
  "tests/fixtures/variogram_gstat.json",
  digits = I(13), auto_unbox = TRUE, na = "null"
)
