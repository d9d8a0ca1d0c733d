"""A folder for each experiment, with all that is special to it."""
