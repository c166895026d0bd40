"""The parts of the benchmark. Each yields rows of one Markdown table."""
