# Record gstat's kriging of small generated data, and of its own meuse and jura data at a few
# targets, so that the tests need no R.
# From the repository's root: Rscript scripts/gstat_kriging_fixtures.R
suppressMessages({
  library(sp)
  library(gstat)
})
set.seed(2)

sites <- function(n, ...) round(as.data.frame(lapply(list(...), function(side) runif(n, 0, side))), 4)
field <- function(x, y) round(sin(x / 15) + cos(y / 25) + x / 80 + rnorm(length(x), sd = 0.3), 4)
spatial <- function(data) {
  coordinates(data) <- intersect(c("x", "y", "z"), names(data))
  data
}
moments <- function(found) list(mean = found@data[[1]], variance = found@data[[2]])

# Every kind of kriging of `value`, for a model that is `shape(nugget)`.
kinds <- function(data, targets, shape, nugget, known, side) {
  data <- spatial(data)
  targets <- spatial(targets)
  model <- shape(nugget = nugget)
  run <- function(formula = value ~ 1, ..., with = model) {
    moments(krige(formula, data, targets, with, ..., debug.level = 0))
  }
  trend <- gstat(NULL, "value", value ~ cover, data, model = model)
  centres <- (1:40 - 0.5) / 40 - 0.5
  list(
    simple = run(beta = known),
    ordinary = run(),
    universal = run(value ~ x + y),
    external = run(value ~ cover),
    error = run(with = shape(Err = nugget)),
    errors = run(weights = 1 / data$error),
    block = run(block = side),
    fine_block = run(block = expand.grid(x = side[1] * centres, y = side[2] * centres)),
    trend = moments(predict(trend, targets, BLUE = TRUE, debug.level = 0))
  )
}

# Each column of `values` is a variable, with NA where it was not measured.
cokriged <- function(data, values, targets, nuggets, sills, range, formula = value ~ 1) {
  system <- NULL
  for (name in values) {
    measured <- transform(data, value = data[[name]])[!is.na(data[[name]]), ]
    system <- gstat(system, name, formula, spatial(measured))
  }
  for (i in seq_along(values)) {
    for (j in seq_len(i)) {
      model <- vgm(sills[i, j], "Sph", range, nuggets[i, j])
      system <- gstat(system, unique(values[c(j, i)]), model = model)
    }
  }
  found <- predict(system, spatial(targets), debug.level = 0)@data
  lapply(list(mean = ".pred", variance = ".var"), function(end) unname(as.matrix(found[paste0(values, end)])))
}

plane <- within(sites(60, x = 100, y = 80), {
  value <- field(x, y)
  cover <- round(value + rnorm(60), 4)
  error <- round(runif(60, 0.01, 0.3), 4)
  first <- replace(value, 41:60, NA)
  second <- replace(round(10 * (field(y, x) - value), 3), 1:15, NA)
})
plane_targets <- within(sites(20, x = 100, y = 80), cover <- round(rnorm(20), 4))
plane_targets[1:2, c("x", "y")] <- plane[c(1, 50), c("x", "y")]
space <- within(sites(60, x = 100, y = 80, z = 60), value <- field(x + z, y))
space_targets <- sites(20, x = 100, y = 80, z = 60)

ordinary <- function(data, targets, model, formula = value ~ 1) {
  moments(krige(formula, spatial(data), spatial(targets), model, debug.level = 0))
}
on_plane <- function(...) ordinary(plane, plane_targets, ...)
in_space <- function(anis) ordinary(space, space_targets, vgm(1, "Exp", 30, 0.1, anis = anis))
pair <- list(nuggets = rbind(c(0.1, -0.5), c(-0.5, 9)), sills = rbind(c(1, -6), c(-6, 80)), range = 50)
on_both <- function(...) do.call(cokriged, c(list(plane, c("first", "second"), plane_targets, ...), pair))
generated <- c(
  kinds(plane, plane_targets, function(...) vgm(1, "Sph", 50, ...), 0.1, 0.7, c(10, 6)),
  list(
    quadratic = on_plane(vgm(1, "Sph", 50, 0.1), value ~ x + y + I(x^2) + I(x * y) + I(y^2)),
    anisotropic = on_plane(vgm(1, "Exp", 30, 0.1, anis = c(30, 0.4))),
    gaussian = on_plane(vgm(1, "Gau", 20, 0.1)),
    matern = on_plane(vgm(1, "Mat", 10, 0.1, kappa = 1.3)),
    power = on_plane(vgm(0.02, "Pow", 1.4, 0.1)),
    dip = in_space(c(40, 25, 0, 0.5, 0.2)),
    roll = in_space(c(40, 0, 35, 0.5, 0.2)),
    dip_and_roll = in_space(c(130, 340, 55, 0.3, 0.6)),
    cokriging = on_both(),
    universal_cokriging = on_both(formula = value ~ x + y)
  )
)

data(meuse, meuse.grid, package = "sp")
soil <- with(meuse, data.frame(x, y, value = log(zinc), cover = sqrt(dist), error = 0.02 + dist / 10))
soil$lead <- replace(log(meuse$lead), c(TRUE, FALSE), NA)
cells <- with(meuse.grid, data.frame(x, y, cover = sqrt(dist)))[seq(1, 3103, by = 100), ]
on_meuse <- kinds(soil, cells, function(...) vgm(0.59, "Sph", 900, ...), 0.05, 5.9, c(40, 40))
on_meuse$cokriging <- cokriged(
  soil, c("value", "lead"), cells,
  rbind(c(0.05, 0.04), c(0.04, 0.05)), rbind(c(0.59, 0.53), c(0.53, 0.52)), 900
)

data(jura, package = "gstat")
metals <- function(d) with(d, data.frame(x = Xloc, y = Yloc, value = Cd, cover = Zn, error = Ni / 100, Ni, Zn))
held_out <- metals(validation.dat)[seq(1, 100, by = 3), ]
on_jura <- kinds(metals(prediction.dat), held_out, function(...) vgm(0.35, "Sph", 0.7, ...), 0.5, 1.3, c(0.2, 0.2))
# Cadmium is unknown at the validation sites, where nickel and zinc were measured.
on_jura$cokriging <- cokriged(
  rbind(metals(prediction.dat), transform(metals(validation.dat), value = NA)),
  c("value", "Ni", "Zn"), held_out,
  rbind(c(0.5, 0.6, 8), c(0.6, 11, 20), c(8, 20, 270)),
  rbind(c(0.35, 3.4, 10), c(3.4, 71, 160), c(10, 160, 670)), 1.2
)

inputs <- list(plane = plane, plane_targets = plane_targets, space = space, space_targets = space_targets)
jsonlite::write_json(
  list(
    gstat = as.character(packageVersion("gstat")),
    data = lapply(inputs, as.list),
    answers = list(generated = generated, meuse = on_meuse, jura = on_jura)
  ),
  "tests/fixtures/kriging_gstat.json",
  digits = I(12), auto_unbox = TRUE, na = "null"
)
