# The demo: a simulated microscope images 12 sections of the phantom.
# README.md describes every key. `smartem init DIR` writes a config with all of them.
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
borders:
  views: 1
agglomerate:
  threshold: 0.4
microscope:
  overheads:
    frame_s: 0.43
    frame_ns_per_px: 56
    rescan_s: 0.69
    rescan_ns_per_px: 276
    first_decision_ms_per_um2: 8
    later_decision_ms_per_um2: 9
synapses:
  # In so thin a stack, no pair of neurons shares the usual three.
  min_per_connection: 1
  threshold: 0.6
  min_depth_nm: 45
