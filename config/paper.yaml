# The paper's 94 sections at its largest grid and its 155 ns settings. To see what it would take:
#   snakemake --dry-run --configfile config/paper.yaml
wafer:
  sections: 94
  grid: 30x30
  overlap: 0.2
imaging:
  tile_width_px: 2048
  tile_height_px: 1768
  pixel_nm: 4
  scan_dwell_ns: 75
  rescan_dwell_ns: 800
  rescan_rate: 0.1
  policy: errnet
  fusion: substitute
