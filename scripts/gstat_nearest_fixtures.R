# Records gstat's kriging from local neighbourhoods. Run from the top of the repository:
#   Rscript scripts/gstat_nearest_fixtures.R > tests/fixtures/nearest_gstat.json
suppressMessages(library(gstat))
set.seed(1)
sites <- function(n) data.frame(x = round(runif(n, 0, 100), 4), y = round(runif(n, 0, 100), 4))
data <- sites(120)
data$value <- round(sin(data$x / 15) + data$y / 40 + rnorm(120, 0, 0.2), 4)
targets <- sites(20)

plain <- vgm(1, "Exp", 20, 0.1)
rotated <- vgm(1, "Exp", 20, 0.1, anis = c(30, 0.5))
run <- function(formula, model, ...) {
  found <- krige(formula, ~ x + y, data, targets, model, nmax = 12, debug.level = 0, ...)
  rbind(found$var1.pred, found$var1.var)
}
tables <- list(
  data = t(data),
  targets = t(targets),
  ordinary = run(value ~ 1, plain),
  simple = run(value ~ 1, plain, beta = 1),
  rotated_with_trend = run(value ~ x + y, rotated),
  radius = run(value ~ 1, plain, maxdist = 14, nmin = 6)
)

row_json <- function(row) sprintf("[%s]", toString(ifelse(is.na(row), "null", signif(row, 11))))
table_json <- function(table) sprintf("[%s]", toString(apply(table, 1, row_json)))
entries <- sprintf('"%s": %s', names(tables), sapply(tables, table_json))
cat("{\n", paste(entries, collapse = ",\n"), "\n}\n", sep = "")
