# Records gstat's kriging in space and time, and over polygons. Run from the top of the repository:
#   Rscript scripts/gstat_support_fixtures.R > tests/fixtures/support_gstat.json
suppressMessages({library(sp); library(spacetime); library(gstat)})
set.seed(1)
uniform <- function(n, high) round(runif(n, 0, high), 3)
stations <- data.frame(x = uniform(12, 100), y = uniform(12, 100))
rows <- merge(stations, data.frame(day = c(0:5, 8, 9)))[sort(sample(96, 80)), ]
rows$value <- round(sin(rows$x / 20 + rows$day / 3) + rows$y / 50 + rnorm(80, 0, 0.2), 4)
targets <- data.frame(x = c(uniform(8, 100), stations$x[1:4]), y = c(uniform(8, 100), stations$y[1:4]))
targets$day <- sort(c(0:7, 2.5, 6.25, 11, 12))

placed <- function(table) SpatialPoints(table[c("x", "y")])
dated <- function(table) as.POSIXct("2005-01-01", tz = "UTC") + 86400 * table$day
over_time <- function(formula, model) {
  attr(model, "temporal unit") <- "days"
  data <- STIDF(placed(rows), dated(rows), data.frame(value = rows$value, east = rows$x), dated(rows))
  wanted <- STIDF(placed(targets), dated(targets), data.frame(east = targets$x), dated(targets))
  found <- krigeST(formula, data, wanted, model, computeVar = TRUE, progress = FALSE)
  rbind(found$var1.pred, found$var1.var)
}
separable <- vgmST("separable", space = vgm(0.9, "Exp", 20, 0.1), time = vgm(1, "Sph", 6), sill = 2)
product_sum <- vgmST("productSum", space = vgm(1, "Exp", 20, 0.2), time = vgm(0.5, "Exp", 2), k = 0.8)

ring <- function(x, y, hole = FALSE) Polygon(cbind(x, y), hole)
box <- function(left, low, right, high, hole = FALSE)
  ring(c(left, left, right, right), c(low, high, high, low), hole)
areas <- SpatialPolygons(list(
  Polygons(list(ring(c(20, 70, 30, 20), c(20, 30, 80, 20))), "triangle"),
  Polygons(list(box(10, 10, 90, 90), box(30, 30, 60, 70, TRUE)), "frame"),
  Polygons(list(box(0, 0, 20, 20), box(60, 70, 90, 90)), "two parts")
))
survey <- data.frame(x = uniform(40, 100), y = uniform(40, 100))
survey$value <- round(3 + sin(survey$x / 15) + survey$y / 40, 4)
sites <- SpatialPointsDataFrame(placed(survey), survey["value"])
means <- predict(
  gstat(formula = value ~ 1, data = sites, model = vgm(1, "Exp", 20, 0.1)), areas,
  sps.args = list(n = 8000, type = "regular", offset = c(0.5, 0.5)), debug.level = 0
)

tables <- list(
  rows = t(rows),
  targets = t(targets),
  separable = over_time(value ~ 1, separable),
  product_sum = over_time(value ~ 1, product_sum),
  with_covariate = over_time(value ~ east, separable),
  survey = t(survey),
  polygons = rbind(means$var1.pred, means$var1.var)
)
row_json <- function(row) sprintf("[%s]", toString(signif(row, 11)))
table_json <- function(table) sprintf("[%s]", toString(apply(table, 1, row_json)))
entries <- sprintf('"%s": %s', names(tables), sapply(tables, table_json))
cat("{\n", paste(entries, collapse = ",\n"), "\n}\n", sep = "")
