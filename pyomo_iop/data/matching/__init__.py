"""Match the columns of a table to the inputs and observed decisions of a model."""
