"""What benchmarks share: counted runs, stored traces, flags and tables of figures."""
