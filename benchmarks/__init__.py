"""The measurements behind docs/performance.md. Run them on an idle machine with `python -m benchmarks`."""
