"""One function for each command. They join the packages before them, and hold no formula."""
