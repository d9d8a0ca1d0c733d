"""What `fastecpr.export.train` is made of."""
