"""A folder for each experiment, with its operator and all that is special to its solve."""
