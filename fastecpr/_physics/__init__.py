"""The operator interface, and a file for each operator with all that is special to it."""
