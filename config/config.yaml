# The demo: a simulated microscope images 12 sections of the phantom.
# README.md describes every key.
format_version: 3
wafer:
  sections: 12
  overlap: 0.15
imaging:
  tile_width_px: 512
  tile_height_px: 442
