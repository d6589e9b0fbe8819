# One fit of mgcv's bam on one thread: Rscript flights.R FLIGHTS.csv. It prints the seconds.
library(mgcv)
flights <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
flights$month <- factor(flights$month)
model <- late ~ month + s(hour) + carrier + origin + dest + s(distance)
cat(system.time(bam(model, binomial, flights, discrete = TRUE, nthreads = 1))[["elapsed"]])
