"""File formats that hold images, each read by its own axes and metadata."""
