"""The paper's examples. They are installed as the package `diffsim_examples`."""

import sys

sys.path.extend(__path__)  # each is a script, which finds example_helpers.py beside itself
