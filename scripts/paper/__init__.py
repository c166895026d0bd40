"""The experiments of Aswani, Shen and Siddiq: what to run, the published figures, the report."""
