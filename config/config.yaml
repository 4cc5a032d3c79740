# The demo: a simulated microscope images 12 sections of the phantom.
# README.md describes every key. `smartem init DIR` writes a config with all of them.
wafer:
  sections: 12
  overlap: 0.15
imaging:
  tile_width_px: 512
  tile_height_px: 442
