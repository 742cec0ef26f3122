"""Methods that also evaluate the log density of each subset."""
