"""Speed, memory and accuracy beside other methods. See docs/benchmarks.md."""
