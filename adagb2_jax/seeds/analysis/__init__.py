"""The results of many seeds: `Runs` and `Sweep`, their statistics, tables, plots and datasets."""
