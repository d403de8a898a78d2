"""One function for each command. They join the stages, the analysis and the run folder."""
