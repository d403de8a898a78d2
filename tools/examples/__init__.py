"""Examples of the toolkit. They are installed as the package `diffsim_tools.examples`."""
