"""The networks' convolutions on a CPU."""
