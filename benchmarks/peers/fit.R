# Usage: Rscript fit.R PROBLEMS.json RESULTS.json TEMPLATE, in a folder that holds TEMPLATE.cpp.
suppressMessages({library(TMB); library(Matrix)})
files <- commandArgs(trailingOnly = TRUE)
invisible(compile(paste0(files[3], ".cpp"), flags = "-O2"))
dyn.load(dynlib(files[3]))

cpu_seconds <- function() sum(proc.time()[c("user.self", "sys.self")])

fit <- function(problem) {
  data <- lapply(problem, function(a) if (length(a$shape) > 1) array(as.double(a$values), rev(a$shape)) else as.double(a$values))
  data$design <- as(t(data$design), "TsparseMatrix")
  began <- cpu_seconds()
  model <- MakeADFun(data, list(beta = data$start), DLL = files[3], silent = TRUE)
  found <- suppressWarnings(nlminb(model$par, model$fn, model$gr, control = list(iter.max = 1000, eval.max = 2000)))
  list(seconds = cpu_seconds() - began, loglik = -found$objective, iterations = found$iterations)
}

problems <- jsonlite::fromJSON(files[1], simplifyDataFrame = FALSE)
invisible(fit(problems[[1]]))
jsonlite::write_json(lapply(problems, fit), files[2], auto_unbox = TRUE, digits = NA)
