"""The seam: the one interface to a sample's rows, wherever they live."""
