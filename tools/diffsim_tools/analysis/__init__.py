"""Arrays in, numbers out. Nothing here runs dynamics or touches a file."""
