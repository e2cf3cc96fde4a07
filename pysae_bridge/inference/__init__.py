"""What works on any result: aggregates, differences, change, ranks and benchmarks."""
