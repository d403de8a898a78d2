"""The paper's examples. They are installed as the package `diffsim_examples`."""
