# The spatial model on a larger map.
side <- 25
source("pbmseSFH.R")
