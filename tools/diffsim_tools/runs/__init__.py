"""The driver, run folders and workers. Nothing here knows any one method."""
