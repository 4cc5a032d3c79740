# The demo: a simulated microscope images 12 sections of the phantom.
# README.md describes every key.
format_version: 2
wafer:
  sections: 12
  overlap: 0.15
imaging:
  tile_width_px: 512
  tile_height_px: 442
  scan_dwell_ns: 50
  rounds: 3
  rescan_rate: 0.35
  rescan_dwell_ns: 300
synapses:
  # In so thin a stack, no pair of neurons shares the usual three.
  min_per_connection: 1
